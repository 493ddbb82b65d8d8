"""One RNS channel: (H − J·Ψ·Jᵀ)·x = z modulo a prime, after Hsue and Yagle (1994).

    y = H⁻¹z      Φ = I − JᵀH⁻¹J·Ψ      b = Φ⁻¹Jᵀy      x = y + H⁻¹J·Ψ·b      det = det H·det Φ

The transform turns H into one small block for each frequency. Channels share nothing, so any number
of them run side by side in the lanes of an array, and batches of them on different machines.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sigstream_hardware.rns.elimination import invert
from sigstream_hardware.rns.field import Digits, Field, Residues, to_digits
from sigstream_hardware.rns.primes import Channels
from sigstream_hardware.rns.system import Integers, PerturbedCirculant, edges
from sigstream_hardware.rns.transform import Transform

LANES = 32  # Enough to fill the vector units, and few enough for a transform to stay in the cache.


@dataclass(frozen=True)
class Problem:
    """A system and its right-hand side, as digits: the form in which they travel to a worker."""

    length: int
    block: int
    band: Digits
    psi: Digits
    rhs: Digits

    @classmethod
    def of(cls, system: PerturbedCirculant, rhs: Integers) -> Self:
        digits = (to_digits(part.ravel().tolist()) for part in (system.band, system.psi, rhs))
        return cls(system.length, system.block, *digits)


def run_channels(problem: Problem, channels: Channels) -> Residues:
    """A worker's job. The first row is the determinant, and the others are x times it.

    A determinant of zero marks an unlucky prime, modulo which H or Φ has no inverse.
    """
    groups = (channels[at : at + LANES] for at in range(0, len(channels), LANES))
    return np.hstack([_solve(problem, group) for group in groups])


def _solve(problem: Problem, channels: Channels) -> Residues:
    field, length, m = Field(channels.primes), problem.length, problem.block
    transform = Transform(field, length, channels.roots, channels.order)
    band = field.residues(problem.band).reshape(-1, m, m, len(field))
    z = field.residues(problem.rhs).reshape(length, m, 1, len(field))
    reach = len(band) // 2
    edge, side = edges(reach, length), 2 * reach * m
    psi = field.residues(problem.psi).reshape(1, side, side, len(field))

    inverse_H, det_H = invert(field, transform.forward_from(reach - np.arange(len(band)), band))
    y = field.matmul(inverse_H, transform.forward(z))

    lags, places = np.unique((edge[:, np.newaxis] - edge) % length, return_inverse=True)
    corners = transform.backward_at(lags, inverse_H)[places.reshape(len(edge), -1)]
    feedback = field.matmul(corners.swapaxes(1, 2).reshape(psi.shape), psi)
    inverse_phi, det_phi = invert(field, field.reduced(np.eye(side)[..., np.newaxis] - feedback))
    b = field.matmul(inverse_phi, transform.backward_at(edge, y).reshape(1, side, 1, -1))

    push = transform.forward_from(edge, field.matmul(psi, b).reshape(len(edge), m, 1, -1))
    x = field.reduced(y + field.matmul(inverse_H, push))
    determinant = field.times(det_H, det_phi)
    return np.vstack((determinant, transform.backward(x, determinant).reshape(-1, len(field))))
