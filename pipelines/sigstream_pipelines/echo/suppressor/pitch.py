"""Follows the pitch of whatever voice in the error is not the far end's.

The far end's share is taken out of the error's ripple, and the rest is correlated with a comb
cos(2πf/f₀) for each pitch f₀. A pitch inherits part of its neighbours' last score, as in Viterbi's
recursion, so the choice glides as a voice does. A voice above 250 Hz may be given half its
pitch, whose comb covers its harmonics too.
"""

from functools import cache

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_hardware.jit.vectors import WIDTH, SingleMatrix, aligned, larger, load, store
from sigstream_pipelines.echo.fft.frames import TINY
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import Bands
from sigstream_pipelines.echo.suppressor.match import covariance

_PITCHES = np.geomspace(80, 420, 128)  # Hz, 1.3% apart.
_JUDGED_HZ = 2500.0  # Higher harmonics blur whenever the pitch moves.
_GLIDE, _INHERITED = 2, 0.5  # Steps that a pitch may move in a frame, and the score that it keeps.


@cache
def _combs(spacing: float, judged: int, voiced: int) -> tuple[Singles, Singles]:
    """For scoring, a row for each bin, tapered and with no mean. Then a row for each pitch."""
    combs = np.cos(2 * np.pi * np.outer(1 / _PITCHES, spacing * np.arange(voiced)))
    taper = np.sqrt(np.linspace(1, 0, judged, endpoint=False)) * (spacing * np.arange(judged) > 60)
    centred = combs[:, :judged] - np.average(combs[:, :judged], axis=1, weights=taper)[:, None]
    scoring = aligned(judged, len(_PITCHES), dtype=np.float32)
    scoring[:] = (centred * taper / taper.sum()).T
    return scoring, combs.astype(np.float32)


class Pitch(Part, Compiled):
    saved = ("_scores",)

    strength: float  # About 0.1 by chance, and 0.4 for a clear vowel.
    _best: int
    _scores: Singles  # With `_GLIDE` zeros at either end.
    _next: Singles
    _scoring: SingleMatrix
    _combs: SingleMatrix

    def __init__(self, framing: Framing, bands: Bands) -> None:
        judged = min(framing.bin(_JUDGED_HZ), bands.voiced)
        self._scoring, self._combs = _combs(0.5 / framing.seconds, judged, bands.voiced)
        self._scores = np.zeros(len(_PITCHES) + 2 * _GLIDE, np.float32)
        self._next = aligned(len(_PITCHES), dtype=np.float32)

    @property
    def comb(self) -> Singles:
        """1 at its harmonics and −1 between them, in the voiced bins."""
        return self._combs[self._best, :]

    def update(self, ripple: Singles, far: Singles) -> None:
        scores, fresh = self._scores, self._next
        share = np.float32(min(max(covariance(far, ripple) / (covariance(far, far) + 1e-3), 0), 1))
        for at in range(0, len(fresh), WIDTH):
            best = load(scores, (at,))
            for shift in range(1, 2 * _GLIDE + 1):
                best = larger(best, load(scores, (at + shift,)))
            store(fresh, (at,), _INHERITED * best + TINY)
        for k in range(len(self._scoring)):
            own = ripple[k] - share * far[k]
            for at in range(0, len(fresh), WIDTH):
                store(fresh, (at,), load(fresh, (at,)) + own * load(self._scoring, (k, at)))
        chosen = 0
        for at in range(len(fresh)):
            scores[_GLIDE + at] = fresh[at]
            chosen = at if fresh[at] > fresh[chosen] else chosen
        self._best, self.strength = chosen, (1 - _INHERITED) * fresh[chosen]
