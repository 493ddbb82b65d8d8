"""The bare least-squares filter, on arrays."""

from operator import index
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.echo.fsu.complex_path import ComplexFilter
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm, BlockFilter, check
from sigstream_pipelines.echo.fsu.reference import Signal
from sigstream_pipelines.echo.part import check_state
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.stage import State

LARGEST_SAMPLE = 1e100


class FilterErrors(NamedTuple):
    """d less the filter's output, by the weights from before each block or each sample."""

    block: Signal
    sample: Signal


class FsuFilter:
    """Exponentially weighted least squares: finds the weights h for which h ∗ x is closest to d.

    taps: the length N of h.
    block: samples between updates, a power of two.
    forgetting: λ, by which a sample's weight shrinks at each later one; 1 − 1/(10N) by default.
    prior: how strongly h is held at zero at first, as an energy of x. It fades like the data.
    dtype: `float`, or `complex` for a much slower path that doesn't depend on `algorithm`.
    """

    def __init__(
        self,
        taps: int,
        *,
        block: int = 256,
        forgetting: float | None = None,
        prior: float = 0.01,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
        dtype: DTypeLike = float,
    ) -> None:
        taps, block = index(taps), index(block)
        if taps < 1:
            raise ConfigError("taps", "should be at least 1")
        if block < 1 or block & (block - 1):
            raise ConfigError("block", "should be a power of two")
        span = max(taps, block)
        forgetting = 1 - 1 / (10 * span) if forgetting is None else forgetting
        if not 1 - 2 / span <= forgetting <= 1 or forgetting <= 0:
            raise ConfigError(
                "forgetting",
                f"should be from {max(0, 1 - 2 / span):.8g} to 1, so that the filter remembers"
                " enough samples for its taps and its block",
            )
        if not 0 < prior < np.inf:
            raise ConfigError("prior", "should be a positive number")
        check(algorithm)
        self._block = block
        self._core: BlockFilter | ComplexFilter
        if np.issubdtype(dtype, np.complexfloating):
            self._core = ComplexFilter(taps, forgetting, prior)
        else:
            self._core = BlockFilter(taps, block, forgetting, prior, algorithm)
        kind = complex if isinstance(self._core, ComplexFilter) else float
        self._waiting: Signal = np.empty((2, 0), kind)
        self._sizes = np.array([taps, block, forgetting, kind is complex], float)

    @property
    def weights(self) -> Signal:
        """A copy of h, as of the last whole block."""
        if isinstance(self._core, ComplexFilter):
            return self._core.weights.astype(complex)
        return -self._core.weights.ravel()

    @property
    def rebuilds(self) -> int:
        """How often the predictors have been computed afresh."""
        return self._core.rebuilds

    def process(self, x: ArrayLike, d: ArrayLike) -> FilterErrors:
        """Take samples, and return the errors of the blocks that they complete."""
        waiting = np.concatenate((self._waiting, self._checked(x, d)), axis=1)
        core, used = self._core, waiting.shape[1] // self._block * self._block
        by_block, by_sample = np.empty((2, used), waiting.dtype)
        if isinstance(core, ComplexFilter):
            for start in range(0, used, self._block):
                part = slice(start, start + self._block)
                by_block[part], by_sample[part] = core.take_block(*waiting[:, part])
        else:
            core.enter()
            _run(core, waiting[0], waiting[1], by_block, by_sample)
        self._waiting = waiting[:, used:].copy()
        return FilterErrors(by_block, by_sample)

    def save(self) -> State:
        """Everything needed to go on from here, sharing no memory with this object."""
        return {
            "sizes": self._sizes.copy(),
            "core": self._core.save(),
            "waiting": self._waiting.copy(),
        }

    def restore(self, state: State) -> None:
        """Go on from what a filter of the same settings saved. Raises `BadInput` for any other."""
        check_state(state, {"sizes": self._sizes})
        if (state["sizes"] != self._sizes).any():
            taps, block, forgetting, is_complex = state["sizes"]
            raise BadInput(
                f"this state was saved with other settings: {taps:g} taps, a block of {block:g},"
                f" forgetting {forgetting:.8g} and {'complex' if is_complex else 'real'} samples"
            )
        check_state(state, self.save() | {"waiting": self._waiting[:, :0]})
        self._core.restore(state["core"])
        self._waiting = state["waiting"].astype(self._waiting.dtype)

    def _checked(self, x: ArrayLike, d: ArrayLike) -> Signal:
        if np.ndim(x) != 1 or np.shape(x) != np.shape(d):
            raise BadInput(
                f"x and d should be rows of one length, not {np.shape(x)} and {np.shape(d)}"
            )
        pair = np.array((x, d))
        if np.iscomplexobj(pair) and not np.iscomplexobj(self._waiting):
            raise BadInput("the samples are complex; make the filter with dtype=complex")
        pair = pair.astype(self._waiting.dtype, copy=False)
        if not (abs(pair) <= LARGEST_SAMPLE).all():
            raise BadInput(f"samples should be numbers of at most {LARGEST_SAMPLE:g}")
        return pair


@kernel
def _run(core: BlockFilter, x: Any, d: Any, by_block: Any, by_sample: Any) -> None:
    errors = core.errors[0]
    for start in range(0, len(by_block), core.block):
        core.estimate(x[start : start + core.block])
        for n in range(core.block):
            errors[n] = by_block[start + n] = errors[n] + d[start + n]
        sound = core.adapt()
        for n in range(core.block):
            by_sample[start + n] = errors[n] if sound else by_block[start + n]
