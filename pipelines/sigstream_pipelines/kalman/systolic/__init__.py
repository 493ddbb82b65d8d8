"""The filter on the emulated systolic arrays. Here is what a config needs without loading them."""

from typing import TYPE_CHECKING

from sigstream_pipelines.meter import Meter, Metric

if TYPE_CHECKING:
    from sigstream_hardware.systolic.kalman import Results

DEFAULT_CELL = "modified-fast-givens"
DOUBLE_BITS = 53

CLOCKS = Metric("systolic_clocks", "Clocks that the emulated arrays have run")
OPERATIONS = Metric("systolic_operations", "Arithmetic operations of the emulated arrays' cells")
CELL_USE = Metric(
    "systolic_cell_use_ratio", "Share of the last job's cell-clocks spent on arithmetic", "gauge"
)
METRICS = (CLOCKS, OPERATIONS, CELL_USE)


def report_job(meter: Meter, results: "Results") -> None:
    meter.record(CLOCKS, results.counts.clocks)
    meter.record(OPERATIONS, sum(results.counts.operations.values()))
    meter.record(CELL_USE, results.counts.cell_use)
