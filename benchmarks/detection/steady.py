"""False alarms on steady noise, and what the detectors that learn cost.

python -m benchmarks.detection.steady [false_alarms] [cost]
"""

import math
import tracemalloc
from statistics import NormalDist

import numpy as np

from benchmarks.detection import plain
from benchmarks.detection.common import heading, row, run_parts, seconds
from sigstream.streams.state_codec import pack_state
from sigstream_pipelines import Block, Pipeline
from tests.support.noises import NOISES, noise

STREAMS, LENGTH, LEARN = 10, 100_000, 2_000
INTERVALS = (1_000, 10_000, 100_000)


def alarms(method, interval, block):
    table = {"type": "detect", "method": method, "dt": 60, "false_alarm_interval": 60 * interval}
    events = Pipeline([table]).start().process(block)
    return sum(event.fields.get("decision") in ("anomaly", "abnormal") for event in events)


def false_alarms():
    """The plain detectors are set for 10,000 samples of Gaussian noise."""
    methods = [(method, interval) for method in ("anomaly", "baseline") for interval in INTERVALS]
    heading("mean run ÷ asked", *(f"`{m}`, {i:,}" for m, i in methods), "threshold", "CUSUM")
    limit = NormalDist().inv_cdf(1 - 0.5 / 10_000)
    for kind in NOISES:
        blocks = [Block.of(noise(kind, LENGTH, seed), rate=1 / 60) for seed in range(STREAMS)]
        counts = [(sum(alarms(m, i, block) for block in blocks), i) for m, i in methods]
        z = [plain.learnt_z(block, LEARN)[:, 0] for block in blocks]
        for over in ([abs(x) > limit for x in z], [plain.cusum(x, 0.5, math.log(2e4)) for x in z]):
            counts.append((sum(len(plain.onsets(flags)) for flags in over), 10_000))
        row(kind, *(f"{STREAMS * LENGTH / n / i:.3g}" if n else "none" for n, i in counts))


def cost():
    heading("one field", "µs a sample, in blocks", "µs, singly", "kB in memory", "kB saved")
    block = Block.of(noise("Gaussian", 100_000), rate=1 / 300)
    singles = [block[start : start + 1] for start in range(2_000)]
    for method in ("anomaly", "baseline"):
        pipeline = Pipeline([{"type": "detect", "method": method}])
        pipeline.warm_up()
        tracemalloc.start()
        streams = [pipeline.start() for _ in range(20)]
        for stream in streams:
            stream.process(block[:10_000])
        memory = tracemalloc.get_traced_memory()[0] / len(streams)
        tracemalloc.stop()
        take = streams[0].process
        in_blocks = seconds(lambda take=take: take(block)) / len(block)
        singly = seconds(lambda take=take: [*map(take, singles)]) / len(singles)
        sizes = np.array([memory, len(pack_state(streams[0].save()))]) / 1e3
        row(f"`{method}`", f"{in_blocks * 1e6:.2f}", f"{singly * 1e6:.1f}", *sizes.round(1))


if __name__ == "__main__":
    run_parts(false_alarms, cost)
