"""Gives each sample its time."""

from typing import NamedTuple

import numpy as np

from sigstream.messages.reading import Reading
from sigstream.messages.refusal import BadMessage
from sigstream_pipelines import Block

_LONGEST_FILL_S = 10.0  # After a longer loss, nobody is waiting for the audio to keep its place.
_MOST_FILLED = 1_000_000
_RAMP = np.arange(1_024.0)  # `arange` gives up the GIL, which costs far more than a short one does.


class Timeline(NamedTuple):
    """`samples` have passed since `origin`, at `rate`; the latest was at `latest`."""

    rate: float | None = None
    origin: float = 0.0
    samples: int = 0
    latest: float | None = None


def samples_to_fill(lost: int, rate: float | None) -> int:
    """How many of the samples that were lost are made up for with missing ones."""
    return min(lost, round(_LONGEST_FILL_S * rate), _MOST_FILLED) if rate else 0


def stamp(timeline: Timeline, reading: Reading, lost: int, timed: bool) -> tuple[Timeline, Block]:
    """The reading as a block, after `lost` missing samples, and the timeline after it.

    Without timestamps, time is the count of samples, over the rate if that is known.
    """
    before, origin, count, latest = timeline
    rate, values, times = reading.rate or before, reading.values, reading.times
    if lost := lost and samples_to_fill(lost, rate):
        values = np.concatenate((np.full((lost, values.shape[1]), np.nan), values))
    if rate != before:
        origin, count = origin + count / (before or 1.0), 0

    rows = len(values)
    if not timed and rows == 1:  # Three array operations would take ten times as long.
        t = np.array([origin + count / (rate or 1.0)])
    elif not timed:
        steps = _RAMP[:rows] if rows <= len(_RAMP) else np.arange(rows)
        t = origin + (count + steps) / (rate or 1.0)
    elif not times:  # Missing samples that don't say when: no time passes.
        values = values[:0] if latest is None else values
        t = np.full(rows := len(values), latest or 0.0)
    elif len(times) == rows:
        t = np.array(times)
    elif rate:
        t = times[0] + np.arange(-lost, rows - lost) / rate
    elif rows:
        raise BadMessage("time", "one timestamp for several samples needs a `rate` to space them")
    else:
        t = np.empty(0)
    latest = t.item(-1) if rows else latest
    return Timeline(rate, origin, count + rows, latest), Block(values, t, rate, reading.dtype)
