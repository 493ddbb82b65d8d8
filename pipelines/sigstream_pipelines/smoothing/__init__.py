"""Fixed-interval smoothers: each estimates every sample's state from a whole window."""

from sigstream_pipelines.kalman import smooth as smooth_rts
from sigstream_pipelines.smoothing.arma import ArmaModel
from sigstream_pipelines.smoothing.circulant import smooth_circulant
from sigstream_pipelines.smoothing.cyclic import smooth_cyclic
from sigstream_pipelines.smoothing.fft import smooth_fft
from sigstream_pipelines.smoothing.ntt import smooth_ntt
from sigstream_pipelines.smoothing.reciprocal import ReciprocalModel
from sigstream_pipelines.smoothing.result import Smoothed

__all__ = [
    "ArmaModel",
    "ReciprocalModel",
    "Smoothed",
    "smooth_circulant",
    "smooth_cyclic",
    "smooth_fft",
    "smooth_ntt",
    "smooth_rts",
]
