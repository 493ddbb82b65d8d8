"""Chooses the two mixes of left and right that the long filter's two cores are given.

Each core solves for its own input alone, so they converge quickly only if the inputs are nearly
uncorrelated. They start as left and right, and are rotated to the principal axes when those
turn out to share much, as in music.
"""

from math import atan, cos, pi, sin

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Singles
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.part import Part

_KEEP = 0.96  # Of the covariance from segment to segment: about three seconds.
_CORRELATED = 0.4  # Less slows the cores too little to be worth restarting them.
_NEGLIGIBLE = 1e-4  # Of the stronger input's energy.


class Stereo(Part, Compiled):
    saved = ("mixing", "_covariance")

    mixing: Matrix  # From the mean of the two, and the left less that, to the cores' inputs.

    def __init__(self) -> None:
        self.mixing = np.array([[1.0, 1.0], [1.0, -1.0]])
        self._covariance = np.zeros((2, 2))

    def mix(self, rows: Floats) -> None:
        """Turn a row of the mean and one of the side into the cores' inputs."""
        mixing = self.mixing
        for n in range(rows.shape[1]):
            mean, side = rows[0, n], rows[1, n]
            for speaker in range(2):
                rows[speaker, n] = mixing[speaker, 0] * mean + mixing[speaker, 1] * side

    def turn(self, mean: Singles, side: Singles) -> Floats | None:
        """Take in a segment. If the inputs are to change, returns the rotation that does it."""
        pair = np.array((mean, side), float)
        self._covariance = _KEEP * self._covariance + pair @ pair.T
        (first, shared), (_, second) = self.mixing @ self._covariance @ self.mixing.T
        if shared**2 <= _CORRELATED**2 * (first * second + _NEGLIGIBLE * (first + second) ** 2):
            return None
        angle = atan(2 * shared / (first - second)) / 2 if first != second else pi / 4
        rotation = np.array([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]])
        self.mixing[:] = rotation @ self.mixing
        return rotation
