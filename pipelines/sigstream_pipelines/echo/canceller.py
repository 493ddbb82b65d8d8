"""The echo canceller on arrays."""

from math import log10

import numpy as np
from numpy.typing import ArrayLike

from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.framing import Framing
from sigstream_pipelines.echo.fsu.core import DEFAULT_ALGORITHM, Algorithm, BlockFilter
from sigstream_pipelines.stage import State


class EchoCanceller:
    """Takes the echo of `far` out of `mic`, given in pieces of any length."""

    def __init__(
        self,
        rate: float,
        *,
        tail_ms: float = 256.0,
        suppress: bool = True,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
    ) -> None:
        framing = Framing(rate, tail_ms)
        self.rate, self.realignments, self.drift_ppm, self.delay_ms = rate, 0, 0.0, 0.0
        forgetting = 1 - 1 / max(10 * framing.taps, rate)
        self._filter = BlockFilter(framing.taps - 1, framing.block, forgetting, 1e-2, algorithm)
        self._filter.floor = 1e-2
        self._waiting: Floats = np.empty((2, 0))
        self._powers = np.full(2, 1e-10)

    @classmethod
    def warm_up(cls, algorithm: Algorithm) -> None:
        """Compile or load every kernel."""
        noise = np.random.default_rng(0).normal(0, 0.1, 12_000)
        cls(4_000, tail_ms=16, algorithm=algorithm).process(noise, noise)

    @property
    def rebuilds(self) -> int:
        return self._filter.rebuilds

    @property
    def levels_db(self) -> tuple[float, float]:
        return 10 * log10(self._powers[0]), 10 * log10(self._powers[1])

    @property
    def erle_db(self) -> float:
        return 10 * log10(self._powers[0] / self._powers[1])

    def process(self, far: ArrayLike, mic: ArrayLike) -> Floats:
        """The cleaned samples that are ready."""
        block = self._filter.block
        waiting = np.concatenate((self._waiting, np.array((far, mic))), axis=1)
        cleaned = np.empty(waiting.shape[1] // block * block)
        for start in range(0, len(cleaned), block):
            pair = waiting[:, start : start + block]
            known = np.nan_to_num(pair)
            error = (self._filter.estimate(known[0].copy())[0] + known[1]) * ~np.isnan(pair[1])
            cleaned[start : start + block] = error
            self._filter.adapt(error)
            energies = np.array((known[1] @ known[1], error @ error)) / block + 1e-10
            self._powers += 0.03 * (energies - self._powers)
        self._waiting = waiting[:, len(cleaned) :].copy()
        return cleaned

    def flush(self) -> Floats:
        """The samples still held back."""
        owed = self._waiting.shape[1]
        lost = np.full(-owed % self._filter.block, np.nan)
        return self.process(lost, lost)[:owed]

    def save(self) -> State:
        return {
            "filter": self._filter.save(),
            "waiting": self._waiting.copy(),
            "powers": self._powers.copy(),
        }

    def restore(self, state: State) -> None:
        self._filter.restore(state["filter"])
        self._waiting, self._powers = state["waiting"].copy(), state["powers"].copy()
