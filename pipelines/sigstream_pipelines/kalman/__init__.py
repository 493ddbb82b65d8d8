"""Kalman filtering and smoothing in square-root information form."""

from sigstream_pipelines.kalman.filter import Estimates, KalmanFilter
from sigstream_pipelines.kalman.model import Model
from sigstream_pipelines.kalman.smoother import smooth
from sigstream_pipelines.kalman.systolic.engine import emulate

__all__ = ["Estimates", "KalmanFilter", "Model", "emulate", "smooth"]
