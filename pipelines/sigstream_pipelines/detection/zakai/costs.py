"""What each way of stepping should cost, in nanoseconds a sample.

`solver = "auto"` goes by these estimates and never by a clock, so that a config gives the same bits
on a busy machine as on an idle one. `benchmarks.detection.solvers` sets them beside measurements.
"""

import math

from sigstream_pipelines.detection.zakai.rates import Rates, busiest
from sigstream_pipelines.detection.zakai.solving import Scheme
from sigstream_pipelines.detection.zakai.steps import series_length

MAX_FACTOR = 50_000_000  # Numbers in a stored factor: about 600 MB with their indices.
_MAX_SQUARING = 2e10  # Products in one squaring of an axis's factor: a few seconds.


def estimate(
    shape: tuple[int, ...], jumps: Rates, scheme: Scheme, solves: int, separable: bool
) -> dict[str, float]:
    """The methods that suit a problem, with their costs. `solves` is implicit steps a sample."""
    size, states = math.prod(shape), len(shape)
    sweep = (0.6 * states + 0.5) * size
    cycles = min(10, 2 + math.log2(1 + busiest(jumps) / solves**2))
    calls = 100 * size if states == 1 else 0  # On a line, a W cycle makes many small visits.
    costs = {
        "series": 3_000 + series_length(busiest(jumps), scheme) * (100 + sweep),
        "multigrid": solves * cycles * (20_000 + 12 * sweep + calls),
    }
    if (entries := factor_size(shape)) <= MAX_FACTOR:
        costs["direct"] = solves * (8_000 + 20 * size + 1.2 * entries)
    if separable and scheme == "fitted":
        widths = [
            min(n, 20 * math.sqrt(busiest([rates])) + 10)
            for n, rates in zip(shape, jumps, strict=True)
        ]
        if all(n * width**2 <= _MAX_SQUARING for n, width in zip(shape, widths, strict=True)):
            costs["split"] = 0.15 * size * sum(widths)
    return costs


def choose(options: dict[str, float], scheme: Scheme) -> str:
    """The quickest. But an exact step is given up for one of second order only for a real gain."""
    exact = ("split", "series") if scheme == "fitted" else ()
    return min(options, key=lambda method: options[method] / (2 if method in exact else 1))


def factor_size(shape: tuple[int, ...]) -> float:
    """Entries in the LU factors. A cut through the grid becomes a dense block."""
    size = math.prod(shape)
    cut = size / max(shape)
    return size * (4 + 5 * math.log2(cut)) + 10 * cut**2
