"""Drives pipelines the ways the service does: in pieces, and through saved state."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from sigstream.streams.state_codec import pack_state, unpack_state
from sigstream_pipelines import Meter


class RecordingMeter(Meter):
    def __init__(self):
        self.values = defaultdict(list)
        self.warnings = []

    def record(self, metric, value=1.0):
        self.values[metric.name].append(value)

    def warn(self, text):
        self.warnings.append(text)


def run(pipeline, block, cuts=(), restart=False):
    """All events for `block`, cut at the given rows. `restart` saves and restores at each cut."""
    chain, events = pipeline.start(), []
    for start, stop in pairwise([0, *sorted(cuts), len(block)]):
        if restart:
            chain = pipeline.start(unpack_state(pack_state(chain.save())))
        events += chain.process(block[start:stop])
    return events + chain.flush()


def joined(events, kind, field):
    """One field of all events of a kind, end to end."""
    parts = [np.atleast_1d(event.fields[field]) for event in events if event.kind == kind]
    return np.concatenate(parts) if parts else np.empty(0)
