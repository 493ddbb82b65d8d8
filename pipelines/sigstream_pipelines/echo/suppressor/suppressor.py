"""Applies the network's gains to a frame."""

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.parts.frames import Spectrum
from sigstream_pipelines.echo.parts.linear import Linear
from sigstream_pipelines.echo.suppressor.cues import Cues
from sigstream_pipelines.echo.suppressor.network import Network


class Suppressor(Part):
    saved = ("_cues", "_network")

    def __init__(self, framing: Framing) -> None:
        self._cues, self._network = Cues(framing), Network()

    def apply(self, linear: Linear, cleaned: Spectrum) -> None:
        """Change `cleaned`, the frame that `linear` has just analysed."""
        audible = self._cues.update(linear)
        gains = self._network.gains(self._cues.values)
        if audible:
            _scale(cleaned, gains, *self._cues.positions)


@kernel(nogil=False)
def _scale(spectrum: Spectrum, gains: Floats, below: NDArray[np.intp], towards: Floats) -> None:
    for k in range(len(spectrum)):
        spectrum[k] *= gains[below[k]] + towards[k] * (gains[below[k] + 1] - gains[below[k]])
