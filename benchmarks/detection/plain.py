"""The detectors that anyone would try first: a threshold, and CUSUM."""

import math

import numpy as np


def running_z(values):
    """Each value in deviations from the mean of all before it."""
    y, count = values - values[0], np.arange(1, len(values) + 1)
    mean = np.cumsum(y) / count
    spread = np.sqrt(np.maximum(np.cumsum(y**2) / count - mean**2, 1e-18))
    return np.append(0, (y[1:] - mean[:-1]) / spread[:-1]) * (count > 32)


def learnt_z(block, learn):
    """The samples after the first `learn`, in deviations from the mean of those."""
    lesson = block.values[:learn]
    return (block.values[learn:] - lesson.mean(axis=0)) / (lesson.std(axis=0) + 1e-12)


def cusum(z, slack, threshold):
    """Where either of Page's two sums is past the threshold. They stop at twice that."""
    if z.ndim == 2:
        return np.column_stack([cusum(column, slack, threshold) for column in z.T])
    up = down = 0.0
    over = []
    for value in z.tolist():
        up, down = up + value - slack, down - value - slack
        up = 0.0 if up < 0 else min(up, 2 * threshold)
        down = 0.0 if down < 0 else min(down, 2 * threshold)
        over.append(up >= threshold or down >= threshold)
    return np.array(over)


def onsets(over, quiet=100):
    """The rows at which an alarm begins after so many without one."""
    rows = np.flatnonzero(over)
    return rows[np.diff(rows, prepend=-quiet - 1) > quiet].tolist()


def best_channel(h1, h2):
    """The log-likelihood ratio of two Gaussians, in the channel whose means differ most."""
    gap, middle = h1.mean(axis=0) - h2.mean(axis=0), (h1.mean(axis=0) + h2.mean(axis=0)) / 2
    variance = (h1.var(axis=0) + h2.var(axis=0)) / 2
    k = (gap**2 / variance).argmax()
    return lambda values: (values[:, k] - middle[k]) * gap[k] / variance[k]


def monitor(evidence, interval):
    """Whether Page's test, begun in h2 and turned round at each change, says h1 at each row."""
    h1, total, said = False, 0.0, []
    for step in evidence.tolist():
        total = max(total + (-step if h1 else step), 0.0)
        if total >= math.log(interval):
            h1, total = not h1, 0.0
        said.append(h1)
    return np.array(said)
