"""Gives each sample its time."""

from typing import NamedTuple

import numpy as np

from sigstream.messages.reader import Reading
from sigstream.messages.refusal import BadMessage
from sigstream_pipelines import Block

LONGEST_FILL_S = 10.0
_MOST_FILLED = 1_000_000
_RAMP = np.arange(500.0)  # `arange` gives up the GIL, which costs far more than a short one does.


class Clock(NamedTuple):
    """`samples` have passed since `origin`, at `rate`; the latest was at `latest`."""

    rate: float | None = None
    origin: float = 0.0
    samples: int = 0
    latest: float | None = None


def stamp(clock: Clock, reading: Reading, lost: int, timed: bool) -> tuple[Clock, Block]:
    """The reading as a block, after `lost` missing samples, and the clock after it.

    Without timestamps, time is the count of samples, over the rate if that is known.
    """
    rate, values = reading.rate or clock.rate, reading.values
    lost = min(lost, round(LONGEST_FILL_S * rate), _MOST_FILLED) if lost and rate else 0
    if lost:
        values = np.concatenate((np.full((lost, values.shape[1]), np.nan), values))
    origin, count = clock.origin, clock.samples
    if rate != clock.rate:
        origin, count = origin + count / (clock.rate or 1.0), 0

    if not timed:
        steps = _RAMP[: len(values)] if len(values) <= len(_RAMP) else np.arange(len(values))
        t = origin + (count + steps) / (rate or 1.0)
    elif not reading.times:  # Missing samples that don't say when: no time passes.
        values = values[:0] if clock.latest is None else values
        t = np.full(len(values), clock.latest or 0.0)
    elif len(reading.times) == len(values):
        t = np.array(reading.times)
    elif rate:
        t = reading.times[0] + np.arange(-lost, len(values) - lost) / rate
    elif len(values):
        raise BadMessage("time", "one timestamp for several samples needs a `rate` to space them")
    else:
        t = np.empty(0)
    latest = float(t[-1]) if len(t) else clock.latest
    return Clock(rate, origin, count + len(values), latest), Block(values, t, rate, reading.dtype)
