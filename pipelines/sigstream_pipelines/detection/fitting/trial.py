"""How a detector does as a monitor, given its evidence on samples that it was not fitted to."""

from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.sequential import SequentialTest

_SCALES = [float(f"{scale:.2g}") for scale in 0.7 ** np.arange(16)]
_COUNTABLE = 5  # False changes that must be due in the samples, for their count to mean much.


class Trial(NamedTuple):
    """error: the share of samples at which the last decision is wrong, both conditions alike.
    scale: the largest `evidence_scale` at which false changes are as rare as was asked.
    false_changes: how many there were at that scale, in so many `samples`.
    """

    error: float
    scale: float
    false_changes: int
    samples: int


def run_trial(h1: Floats, h2: Floats, interval: float, stretch: int) -> Trial:
    """`h1` and `h2` are the evidence under each. They take turns, `stretch` samples at a time."""
    samples = len(h1) + len(h2)
    for scale in _SCALES:
        if all(
            _false_changes(scale * h1, scale * h2, run) <= samples / run
            for run in {interval, min(interval, samples / _COUNTABLE)}
        ):
            break
    turns = -(-max(len(h1), len(h2)) // stretch)
    evidence = np.stack([np.resize(part, (turns, stretch)) for part in (h1, h2)], axis=1)
    said = np.zeros(evidence.size, bool)
    changes = _changes(scale * evidence.ravel(), interval, False)
    for start, end in zip(changes[::2], [*changes[1::2], None], strict=False):
        said[start:end] = True
    error = float((said.reshape(evidence.shape) != [[True], [False]]).mean())
    return Trial(error, scale, _false_changes(scale * h1, scale * h2, interval), samples)


def _changes(evidence: Floats, interval: float, h1: bool) -> list[int]:
    """The rows at which a monitor changes its mind, if it starts in this condition."""
    test = SequentialTest(0.01, 0.01, interval)
    test.h1 = h1
    return [decision.row for decision in test.process(evidence)[1]]


def _false_changes(h1: Floats, h2: Floats, interval: float) -> int:
    counts = len(_changes(h1, interval, True)), len(_changes(h2, interval, False))
    return sum((count + 1) // 2 for count in counts)
