"""Chen and Yao's systolic arrays for least squares and Kalman filtering, clock by clock."""

from sigstream_hardware.systolic.emulator import Counts, Trace
from sigstream_hardware.systolic.signals import CELLS
from sigstream_hardware.systolic.triangular import Solution, least_squares

__all__ = ["CELLS", "Counts", "Solution", "Trace", "least_squares"]
