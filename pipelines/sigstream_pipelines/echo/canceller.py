"""The echo canceller on arrays."""

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.engine import Engine
from sigstream_pipelines.echo.framing import (
    LONGEST_DELAY_MS,
    LONGEST_LOOKAHEAD_MS,
    LONGEST_TAIL_MS,
    MAX_DELAY_MS,
    TAIL_MS,
    Framing,
)
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm, check
from sigstream_pipelines.echo.part import check_state
from sigstream_pipelines.echo.upgrade import upgraded
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.stage import State


class EchoCanceller:
    """Takes the echo of `far` out of `mic`, given in pieces of any length.

    What `process` and `flush` return, laid end to end, is aligned with `mic` and has its length
    and scale. Less than 32 ms is held back at any time, besides `lookahead_ms`. NaN marks a lost
    sample. The settings are the keys of the `echo` stage.
    """

    saved = (*Engine.saved, "_waiting")  # The names of the parts that make up the state.

    def __init__(
        self,
        rate: float,
        *,
        tail_ms: float = TAIL_MS,
        suppress: bool = True,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
        comfort_noise: bool = True,
        denoise: bool = False,
        max_delay_ms: float = MAX_DELAY_MS,
        lookahead_ms: float = 0.0,
        far_channels: int = 1,
    ) -> None:
        check_settings(tail_ms, max_delay_ms, lookahead_ms, far_channels, suppress, denoise)
        check(algorithm)
        self._framing = Framing(rate, tail_ms, max_delay_ms, lookahead_ms, int(far_channels))
        self._choices = (algorithm, bool(suppress), bool(comfort_noise), bool(denoise))
        self._engine = Engine(self._framing, *self._choices)

    @classmethod
    def warm_up(cls, algorithm: Algorithm = DEFAULT_ALGORITHM, suppress: bool = True) -> None:
        """Compile or load every kernel now, so that the first samples don't wait for them."""
        noise = np.random.default_rng(0).normal(0, 0.1, 1280)
        canceller = cls(8_000, tail_ms=16, algorithm=algorithm, suppress=suppress)
        canceller.process(noise, np.roll(noise, 200))

    @property
    def rate(self) -> float:
        return self._framing.rate

    @property
    def erle_db(self) -> float:
        """Microphone over output power, over the last half second or so that the far end played."""
        return self._engine.gauge.erle_db

    @property
    def levels_db(self) -> tuple[float, float]:
        """The present levels of the microphone and the output, in decibels of full scale."""
        return self._engine.gauge.levels_db

    @property
    def delay_ms(self) -> float:
        """From the far end to the strongest part of its echo; 0 until an echo has been found."""
        return self._engine.delay_ms

    @property
    def drift_ppm(self) -> float:
        """Microseconds by which that delay grows each second."""
        return 1e6 * self._engine.linear.drift.ratio

    @property
    def rebuilds(self) -> int:
        """How often this object has computed the filter's predictors afresh."""
        return sum(core.rebuilds for core in self._engine.linear.long.cores)

    @property
    def realignments(self) -> int:
        """How often this object has moved the filter to a new delay."""
        return self._engine.linear.realignments

    @property
    def warnings(self) -> list[str]:
        """Each reason so far why echo could not be cancelled, in the order that they were met."""
        return self._engine.watch.warnings

    @property
    def doubtful(self) -> bool:
        """Whether one of those reasons holds at present."""
        return self._engine.watch.doubtful

    def process(self, far: ArrayLike, mic: ArrayLike) -> Floats:
        """Take samples of both, and return the cleaned ones that are ready.

        `far` may have a column for each of two loudspeakers.
        """
        far, mic = np.asarray(far, float), np.asarray(mic, float)
        if mic.ndim != 1 or far.shape not in (mic.shape, (*mic.shape, 2)):
            raise BadInput(
                f"far and mic should be rows of one length, not {far.shape} and {mic.shape};"
                " far alone may have two columns"
            )
        columns = np.empty((len(mic), far.ndim + 1))
        columns.T[:-1], columns[:, -1] = far.T, mic
        return self._engine.run(columns)[0]

    def flush(self) -> Floats:
        """The input has ended: return the samples that were held back."""
        return self._engine.flush()

    def save(self) -> State:
        """Everything needed to go on from here, sharing no memory with this object."""
        return self._engine.save() | {"settings": self._sizes()}

    def restore(self, state: State) -> None:
        """Go on from what a canceller of the same sizes saved. Raises `BadInput` for any other."""
        engine = Engine(self._framing, *self._choices)
        fresh = engine.save() | {"settings": self._sizes()}
        state = upgraded(state, fresh)
        check_state(state, {"settings": fresh["settings"]})
        for name, size in fresh["settings"].items():
            if (saved := state["settings"][name]) != size:
                raise BadInput(
                    f"this state was saved with other settings: {name} was {saved:g}, not {size:g}"
                )
        check_state(state, fresh)
        engine.restore(state)
        self._engine = engine

    def _sizes(self) -> dict[str, float]:
        framing = self._framing
        return {
            "rate": framing.rate,
            "taps": framing.taps,
            "far_channels": framing.speakers,
            "samples of lookahead": framing.lookahead,
        }


def check_settings(
    tail_ms: float,
    max_delay_ms: float,
    lookahead_ms: float,
    far_channels: int,
    suppress: bool,
    denoise: bool,
) -> None:
    """Raise `ConfigError` for the first that is wrong."""
    if not 0 < tail_ms <= LONGEST_TAIL_MS:
        raise ConfigError("tail_ms", f"should be above 0 and at most {LONGEST_TAIL_MS:,}")
    if not 0 <= max_delay_ms <= LONGEST_DELAY_MS:
        raise ConfigError("max_delay_ms", f"should be from 0 to {LONGEST_DELAY_MS:,}")
    if not 0 <= lookahead_ms <= LONGEST_LOOKAHEAD_MS:
        raise ConfigError("lookahead_ms", f"should be from 0 to {LONGEST_LOOKAHEAD_MS:,}")
    if far_channels not in (1, 2):
        raise ConfigError("far_channels", "should be 1 or 2")
    if denoise and not suppress:
        raise ConfigError("denoise", "is the suppressor's work, and that is left out; choose one")
