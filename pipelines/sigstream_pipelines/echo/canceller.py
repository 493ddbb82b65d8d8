"""The echo canceller on arrays."""

import numpy as np
from numpy.typing import ArrayLike

from sigstream_hardware.jit.kernels import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import LONGEST_TAIL_MS, MIC_DELAY, Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm, check
from sigstream_pipelines.echo.gauge import Gauge
from sigstream_pipelines.echo.linear.subtractor import Linear
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.suppressor import Suppressor
from sigstream_pipelines.errors import BadInput, ConfigError

LARGEST_SAMPLE = 2.0**32  # Leaves room for integer samples that were sent as floats, unscaled.


class EchoCanceller(Part):
    """Takes the echo of `far` out of `mic`, given in pieces of any length.

    What `process` and `flush` return, laid end to end, is aligned with `mic` and has its length.
    Less than 32 ms is held back at any time. NaN marks a lost sample.
    """

    saved = ("_linear", "_suppressor", "_gauge", "_waiting", "_skip", "_held")

    def __init__(
        self,
        rate: float,
        *,
        tail_ms: float = 256.0,
        suppress: bool = True,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
    ) -> None:
        if not 0 < tail_ms <= LONGEST_TAIL_MS:
            raise ConfigError("tail_ms", f"should be above 0 and at most {LONGEST_TAIL_MS:,}")
        check(algorithm)
        self._framing = Framing(rate, tail_ms)
        self._linear = Linear(self._framing, algorithm)
        self._suppressor = Suppressor(self._framing)
        self._suppress = bool(suppress)
        self._gauge = Gauge(self._framing)
        self._waiting: Floats = np.empty((2, 0))
        self._skip = self._framing.block  # Output that comes before the first real sample.
        self._held = 0

    @classmethod
    def warm_up(cls, algorithm: Algorithm = DEFAULT_ALGORITHM) -> None:
        """Compile or load every kernel now, so that the first samples don't wait for them."""
        noise = np.random.default_rng(0).normal(0, 0.1, 1280)
        canceller = cls(8_000, tail_ms=16, algorithm=algorithm)
        canceller.process(noise, np.roll(noise, 200))

    @property
    def rate(self) -> float:
        return self._framing.rate

    @property
    def erle_db(self) -> float:
        """Microphone over output power, over the last half second or so that the far end played."""
        return self._gauge.erle_db

    @property
    def levels_db(self) -> tuple[float, float]:
        """The present levels of the microphone and the output, in decibels of full scale."""
        return self._gauge.levels_db

    @property
    def delay_ms(self) -> float:
        """From the far end to the strongest part of its echo; 0 until an echo has been found."""
        return 1000 * (self._linear.line.lag - MIC_DELAY) / self.rate

    @property
    def drift_ppm(self) -> float:
        """Microseconds by which that delay grows each second."""
        return 1e6 * self._linear.clock.drift

    @property
    def rebuilds(self) -> int:
        """How often this object has computed the filter's predictors afresh."""
        return self._linear.long.core.rebuilds

    @property
    def realignments(self) -> int:
        """How often this object has moved the filter to a new delay."""
        return self._linear.realignments

    def process(self, far: ArrayLike, mic: ArrayLike) -> Floats:
        """Take samples of both, and return the cleaned ones that are ready."""
        far, mic = np.array(far, float), np.array(mic, float)
        if far.ndim != 1 or far.shape != mic.shape:
            raise BadInput(
                f"far and mic should be rows of one length, not {far.shape} and {mic.shape}"
            )
        waiting = np.empty((2, self._waiting.shape[1] + len(far)))
        if not _join(self._waiting, far, mic, waiting):
            raise BadInput("a sample is far too large for audio; is the dtype right?")
        self._held += len(far)
        return self._run(waiting)

    def flush(self) -> Floats:
        """The input has ended: return the samples that were held back."""
        if not (held := self._held):
            return np.empty(0)
        block = self._framing.block
        lost = np.full(block + -self._waiting.shape[1] % block, np.nan)
        cleaned = self.process(lost, lost)
        self._skip, self._held = block, 0
        return cleaned[:held]

    def _run(self, waiting: Floats) -> Floats:
        block = self._framing.block
        cleaned = np.empty(waiting.shape[1] // block * block)
        for start in range(0, len(cleaned), block):
            self._linear.prepare()
            _step(
                self._linear, self._suppressor, self._suppress, self._gauge, waiting, start, cleaned
            )
        self._waiting = waiting[:, len(cleaned) :].copy()
        skipped = min(self._skip, len(cleaned))
        self._skip -= skipped
        self._held -= len(cleaned) - skipped
        return cleaned[skipped:]


@kernel
def _step(
    linear: Linear,
    suppressor: Suppressor,
    suppress: bool,
    gauge: Gauge,
    pair: Floats,
    start: int,
    out: Floats,
) -> None:
    """Clean the block that begins at `start`."""
    stop = start + linear.long.core.block
    cleaned = linear.analyse(pair[0, start:stop], pair[1, start:stop])
    if suppress:
        suppressor.apply(linear, cleaned)
    gauge.update(linear.frames.windowed, cleaned, linear.long.far_plays)
    linear.finish(cleaned, out[start:stop])


@kernel(nogil=False)
def _join(earlier: Floats, far: Floats, mic: Floats, joined: Floats) -> bool:
    """Returns whether the new samples are all within bounds."""
    kept, usable = earlier.shape[1], True
    for n in range(kept):
        joined[0, n], joined[1, n] = earlier[0, n], earlier[1, n]
    for n in range(len(far)):
        joined[0, kept + n], joined[1, kept + n] = far[n], mic[n]
        usable &= not (abs(far[n]) > LARGEST_SAMPLE or abs(mic[n]) > LARGEST_SAMPLE)
    return usable
