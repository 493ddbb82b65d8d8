"""What the detection benchmarks share."""

import sys
import time

import numpy as np

from sigstream_pipelines.detection import Hypothesis, ZakaiFilter
from tests.support.diffusions import Linear


def filter_for(model, grid=None, **options):
    keys = {} if grid is None else {"grid": grid}
    return ZakaiFilter(Hypothesis(**model.table(**keys)), model.dt, **options)


def chain(states, coupled, dt=0.05):
    """States seen through their mean. If coupled, each pushes the next and is held back by it."""
    coupling = 0.5 * (np.eye(states, k=-1) - np.eye(states, k=1)) if coupled else 0
    return Linear(coupling - np.eye(states), 2**0.5, np.ones(states) / states**0.5, 1, dt)


def seconds(work, repeats=5):
    """The median time on the clock, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def per_sample(zakai, samples, repeats=5):
    """Microseconds."""
    return seconds(lambda: zakai.fresh().process(samples), repeats) / len(samples) * 1e6


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def run_parts(*parts):
    """Run the parts named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
