"""Multigrid for Markov chains on grids, and the layered machine that runs it in parallel."""

from sigstream_hardware.multigrid.cycle import Multigrid, Solution
from sigstream_hardware.multigrid.machine import Machine, Tally

__all__ = ["Machine", "Multigrid", "Solution", "Tally"]
