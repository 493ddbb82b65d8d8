"""What the service's benchmarks share."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from support.broker import Mosquitto
from support.service import Served

GAUGE = """
[pipelines.gauge]
input = "gauges/+"
stages = [{type = "kalman", F = 1, H = 1, Q = 1469.1, R = 15099}]
"""


@contextmanager
def broker() -> Iterator[Mosquitto]:
    settings = "allow_anonymous true\nmax_inflight_messages 1000"
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), settings) as running:
        yield running


@contextmanager
def service(config: str, python: Path | None = None) -> Iterator[tuple[Mosquitto, Served]]:
    """With `python`, the sigstream that is installed for that interpreter."""
    with broker() as running:
        folder = running.folder / "service"
        with Served(folder, running.url, config, python=python) as served:
            yield running, served


@contextmanager
def relay() -> Iterator[tuple[Mosquitto, SimpleNamespace]]:
    with broker() as running:
        command = [sys.executable, Path(__file__).with_name("relay.py"), str(running.port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                process.stdout.readline()
                yield running, SimpleNamespace(process=process)
            finally:
                process.kill()


def paced(count: int, per_second: float) -> Iterator[int]:
    """Count up in real time."""
    began = time.monotonic()
    for step in range(count):
        time.sleep(max(0.0, began + step / per_second - time.monotonic()))
        yield step


def stolen_seconds() -> float:
    """Processor time that the host has withheld from this virtual machine so far."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def percentiles_ms(seconds: np.ndarray) -> str:
    median, tail = 1000 * np.percentile(seconds, [50, 99])
    return f"median {median:.2f} ms, 99th percentile {tail:.2f} ms"


def cpu_seconds(served: Served) -> float:
    """Of all its threads, in the kernel too."""
    fields = Path(f"/proc/{served.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(served: Served, which: str = "VmRSS") -> float:
    """The memory that it holds now, or with `VmHWM` the most that it has held."""
    status = Path(f"/proc/{served.process.pid}/status").read_text()
    return int(status.partition(f"{which}:")[2].split()[0]) * 1024 / 1e6
