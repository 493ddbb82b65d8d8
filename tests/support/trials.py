"""Many independent runs of a detector."""

import numpy as np

from sigstream_pipelines import Block, Pipeline

_PIECE = 32


def first_decisions(pipeline, paths):
    """For each path: 1 for h1, −1 for h2 or 0 for none; and the samples that it took."""
    h1 = pipeline.steps[0].config.h1.name or "h1"
    said, took = np.zeros(len(paths)), np.full(len(paths), paths.shape[1])
    for trial, path in enumerate(paths):
        stream, block = pipeline.start(), Block.of(path)
        for start in range(0, len(block), _PIECE):
            if events := stream.process(block[start : start + _PIECE]):
                said[trial] = 1 if events[0].fields["decision"] == h1 else -1
                took[trial] = events[0].fields["samples"]
                break
    return said, took


def running_ratios(table, paths):
    """The log-likelihood ratio after each sample, from a test that never stops. A row a path."""
    pipeline = Pipeline([table | {"trace": True, "false_alarm": 1e-300, "miss": 1e-300}])
    return np.array([pipeline.start().process(Block.of(p))[0].fields["llr"] for p in paths])


def fixed_length_errors(under_h1, under_h2, false_alarm):
    """For each length, the misses of the best test of that length: Neyman and Pearson's."""
    threshold = np.quantile(under_h2, 1 - false_alarm, axis=0)
    return (under_h1 <= threshold).mean(axis=0)
