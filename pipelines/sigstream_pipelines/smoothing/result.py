"""What the smoothers take and give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.kernels.recursion import LARGEST

MISSING = "the window has missing samples"


@dataclass(frozen=True)
class Smoothed:
    """The estimates of one window.

    x: a row for each sample, with NaN for what the samples don't determine.
    method: the one that gave them.
    fallback: why that isn't the method that was asked for, if it isn't.
    std: standard deviations like x, if the method computes them.
    before: for an ARMA model, a row for each of u₁₋ᵧ … u₋₁, which precede the first sample.
    fractions: x as exact `Fraction`s, if they were asked for.
    gated, late: from the stage's `rts`, as in `kalman.Estimates`.
    """

    x: Floats
    method: str
    fallback: str | None = None
    std: Floats | None = None
    before: Floats | None = None
    fractions: NDArray[np.object_] | None = None
    gated: NDArray[np.bool_] | None = None
    late: NDArray[np.bool_] | None = None


def sample_rows(samples: ArrayLike, width: int) -> Floats:
    """A caller's samples, checked, as one or more rows of `width` measurements."""
    try:
        rows = np.require(np.asarray(samples, np.float64), requirements=("C", "A", "W"))
    except (TypeError, ValueError):
        raise BadInput("the samples should be numbers, in rows of equal length") from None
    if rows.ndim == 1 and width == 1:
        rows = rows.reshape(-1, 1)
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise BadInput(f"the samples should have the shape (1 or more, {width}), not {rows.shape}")
    if np.fmax.reduce(rows, None) > LARGEST or np.fmin.reduce(rows, None) < -LARGEST:
        raise BadInput(f"a value is beyond ±{LARGEST:g}")
    return rows
