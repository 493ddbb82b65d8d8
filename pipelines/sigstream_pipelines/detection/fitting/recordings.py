"""Checks that two recordings can support a fit, and puts their samples on one even clock."""

from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput

_FEWEST = 50  # Complete samples. Fewer leave the noise uncertain by over a tenth.
_MOST = 200_000  # Samples read from each recording.
_LONGEST_GAP = 500  # Missing samples that stand for any longer break in a recording.


class Recordings(NamedTuple):
    """The samples of each condition, `dt` apart, with missing ones put into the breaks."""

    h1: Floats
    h2: Floats
    names: tuple[str, str]
    dt: float

    def require_noise(self) -> None:
        """For the families that describe every channel by its noise."""
        for name, values in zip(self.names, (self.h1, self.h2), strict=True):
            if not varying(values).all():
                raise BadInput(
                    f"a channel of {name!r} never changes, so its noise can't be measured"
                )

    def alike(self) -> BadInput:
        return BadInput(
            f"the recordings of {self.names[0]!r} and {self.names[1]!r} can't be told apart; "
            "record for longer, or try another method"
        )


def checked(h1: Block, h2: Block, names: tuple[str, str]) -> Recordings:
    if names[0] == names[1] or not all(names):
        raise BadInput("the two conditions need different names")
    h1.check()
    h2.check()
    if h1.values.shape[1] != h2.values.shape[1]:
        raise BadInput("the two recordings have different numbers of channels")
    (dt, first), (other_dt, second) = _evenly(h1, names[0]), _evenly(h2, names[1])
    if not 0.95 < dt / other_dt < 1.05:
        raise BadInput(
            f"the samples of {names[0]!r} are {dt:g} s apart and those of {names[1]!r} "
            f"{other_dt:g} s; record both at one rate"
        )
    return Recordings(first, second, names, dt)


def varying(values: Floats) -> np.ndarray:
    """Whether each channel changes by more than rounding."""
    complete = values[~np.isnan(values).any(axis=1)]
    return np.asarray(complete.std(axis=0) > 1e-30 + 1e-12 * abs(complete).max(axis=0))


def _evenly(recording: Block, name: str) -> tuple[float, Floats]:
    values, steps = recording.values[:_MOST], np.diff(recording.t[:_MOST])
    if (complete := int((~np.isnan(values).any(axis=1)).sum())) < _FEWEST:
        raise BadInput(f"{name!r} has {complete} complete samples; a fit needs {_FEWEST}")
    if np.nanmax(abs(values)) > 1e30:
        raise BadInput(f"{name!r} has values beyond 1e30; remove them, or change the units")
    if recording.rate:
        return 1 / recording.rate, values
    if not (steps > 0).any():
        raise BadInput(f"the timestamps of {name!r} never advance")
    dt = float(f"{np.median(steps[steps > 0]):.5g}")
    slots = np.where(steps > 1.75 * dt, np.minimum(steps / dt, _LONGEST_GAP).round(), 1)
    rows = np.append(0, np.cumsum(slots)).astype(np.int64)
    if rows[-1] > 10 * len(values):
        raise BadInput(f"the samples of {name!r} are too unevenly spaced; resample them")
    spaced = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    spaced[rows] = values
    return dt, spaced
