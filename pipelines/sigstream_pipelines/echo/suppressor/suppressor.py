"""Applies the network's gains to a frame."""

from sigstream_hardware.jit.classes import Compiled, Spectrum
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.cues import Cues
from sigstream_pipelines.echo.suppressor.network import Network


class Suppressor(Part, Compiled):
    saved = ("_cues", "_network")

    _cues: Cues
    _network: Network

    def __init__(self, framing: Framing) -> None:
        self._cues, self._network = Cues(framing), Network()

    def apply(self, linear: Linear, cleaned: Spectrum) -> None:
        """Change `cleaned`, the frame that `linear` has just analysed."""
        audible = self._cues.update(linear)
        gains = self._network.gains(self._cues.values)
        if audible:
            for k in range(len(cleaned)):
                below, towards = self._cues.below[k], self._cues.towards[k]
                cleaned[k] *= gains[below] + towards * (gains[below + 1] - gains[below])
