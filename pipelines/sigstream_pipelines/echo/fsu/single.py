"""The filter in single precision, for a canceller, whose loading keeps it well conditioned."""

# mypy: disable-error-code="assignment"

import numpy as np

from sigstream_hardware.jit.precision import Variant
from sigstream_hardware.jit.vectors import WIDTH, SingleCube, SingleCubes, SingleMatrix
from sigstream_pipelines.echo.fsu.core import BlockFilter, Limits
from sigstream_pipelines.echo.fsu.scratch import Scratch


class SingleScratch(Variant, Scratch):
    dtype = np.dtype(np.float32)

    inputs: SingleCube
    spectra: SingleCubes
    theta: SingleMatrix
    schur: SingleMatrix
    data: SingleCubes
    orders: SingleMatrix


class SingleFilter(Variant, BlockFilter):
    """W learns from its own error, so it hardly minds a gain that is slightly wrong.

    On speech and music the consistency check reads about 1e-4 after four memories. Tones and sudden
    onsets make the covariance too nearly singular, and get more loading.
    """

    room, limits = SingleScratch, Limits(tolerance=2e-3, share=3e-6, least=1e-20, onset=1e6)

    _roots: SingleMatrix
    _mask: SingleCube
    _filters: SingleCubes
    _rho: SingleCube
    _recent: SingleMatrix
    _outputs: SingleMatrix
    _scratch: SingleScratch

    def _strength(self) -> float:
        """Σρ²/ρ₀, which is near the largest eigenvalue: for a tone, N/2 times the energy."""
        squares = 0.0
        for j in range(self.taps + 1):
            part = j // self.block
            value = np.float64(self._rho[part // WIDTH, j % self.block, part % WIDTH])
            squares += value * value
        return float(squares / (self.energy + 1e-30))
