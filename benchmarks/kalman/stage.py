"""What a `level` stage costs: `python -m benchmarks.kalman.stage [PYTHON]`.

PYTHON is the interpreter of another installation, which then takes turns with this one.
"""

import json
import subprocess
import sys
import time
import timeit
import tracemalloc

import numpy as np

from sigstream_pipelines import Block, Pipeline

TURNS, BATCH, BLOCK = 3, 200, 10_000


def microseconds(call, times, items=1):
    call()
    best = min(timeit.repeat(call, number=times, repeat=7, timer=time.thread_time))
    return best / times / items * 1e6


def costs():
    stages, gated, gps = (
        Pipeline([{"type": "kalman", "process_std": 0.01, **keys}])
        for keys in ({"model": "level"}, {"model": "level", "gate": 5}, {"model": "gps"})
    )
    y = np.random.default_rng(0).normal(size=BLOCK)
    block, spiky = Block.of(y), Block.of(y + 100 * (np.arange(BLOCK) % 20 == 19))
    chain, tracker = stages.start(), gps.start()
    one, fix, batch = Block.of(y[:1]), Block.of([[48, 16]]), Block.of(y[:BATCH], np.zeros(BATCH))
    singles, ends = [batch[k : k + 1] for k in range(BATCH)], range(1, BATCH + 1)

    def each():
        if hasattr(chain, "process_each"):
            return chain.process_each(batch, ends)
        return [chain.process(single) for single in singles]

    found = {
        "one reading, µs": microseconds(lambda: chain.process(one), 1000),
        "one `gps` fix, µs": microseconds(lambda: tracker.process(fix), 500),
        f"a message among {BATCH}, µs": microseconds(each, 5, BATCH),
        "a sample in a block, µs": microseconds(lambda: stages.start().process(block), 1, BLOCK),
        "the same with a gate, µs": microseconds(lambda: gated.start().process(block), 1, BLOCK),
        "and 5% spikes, µs": microseconds(lambda: gated.start().process(spiky), 1, BLOCK),
        "start, save and restore, µs": microseconds(lambda: stages.start(chain.save()), 500),
    }
    tracemalloc.start()
    chains = [stages.start() for _ in range(1000)]
    assert all(started.process(one) for started in chains)
    return found | {"a stream, bytes": tracemalloc.get_traced_memory()[0] / len(chains)}


def main(*others):
    pythons = [sys.executable, *others]
    turns = [
        [json.loads(subprocess.check_output([python, __file__, "--costs"])) for python in pythons]
        for _ in range(TURNS)
    ]
    print(f"| | this{' | the other' * len(others)} |\n{'|---' * (len(pythons) + 1)}|")
    for name in turns[0][0]:
        best = np.min([[found[name] for found in turn] for turn in turns], axis=0)
        print(f"| {name} | {' | '.join(f'{value:.3g}' for value in best)} |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--costs"]:
        print(json.dumps(costs()))
    else:
        main(*sys.argv[1:])
