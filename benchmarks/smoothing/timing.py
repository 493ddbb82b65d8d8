"""What the smoothers' benchmarks share."""

import argparse
import statistics
import time
from collections.abc import Callable


def side_by_side(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's median time on the clock, taking turns after a round to warm up."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, taken in zip(works, times, strict=True):
            began = time.perf_counter()
            work()
            taken.append(time.perf_counter() - began)
    return [statistics.median(taken[1:]) for taken in times]


def main(*parts: Callable[[], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("part", choices=by_name)
    by_name[parser.parse_args().part]()
