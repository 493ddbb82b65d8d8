"""A residue-number machine that solves perturbed-circulant systems of integers exactly."""

from sigstream_hardware.rns.fermat import fermat_transform
from sigstream_hardware.rns.machine import ExactSolution, SingularSystem, solve_exactly
from sigstream_hardware.rns.system import PerturbedCirculant

__all__ = [
    "ExactSolution",
    "PerturbedCirculant",
    "SingularSystem",
    "fermat_transform",
    "solve_exactly",
]
