"""The compiled filter, one block at a time, with the rebuilds that keep it stable."""

from typing import Literal, TypeAlias

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft import unit_roots
from sigstream_pipelines.echo.fsu import ftf, products, rls
from sigstream_pipelines.echo.fsu.products import A, B, C, W, from_lanes, to_lanes
from sigstream_pipelines.echo.fsu.rebuild import rebuild
from sigstream_pipelines.echo.lanes import WIDTH, aligned, padded
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.errors import ConfigError, suggest
from sigstream_pipelines.stage import State

Algorithm: TypeAlias = Literal["fsu-rls", "fsu-ftf"]
DEFAULT_ALGORITHM: Algorithm = "fsu-rls"

REBUILD_AFTER = 4.0  # In memories of 1/(1 − λ) samples.
LEAST_LOADING = 1e-11  # Of the input's recent peak energy: below this, doubles can't invert it.
TOLERANCE = 1e-6  # On (1 − η₁)γ = 1, which exact arithmetic would keep.
_METHODS = {"fsu-rls": rls, "fsu-ftf": ftf}


def check(algorithm: str) -> None:
    """Raise `ConfigError` unless this names an algorithm."""
    if algorithm not in _METHODS:
        raise ConfigError("algorithm", f"there is no {algorithm!r}; {suggest(algorithm, _METHODS)}")


class BlockFilter(Part):
    """Least-squares filters W of one input, one or two of them, which share the predictors.

    For each block call `estimate`, then `adapt`. The covariance starts as `prior`·diag(λᴺ … λ).
    That loading fades like any data, and each rebuild tops it up, which draws W towards its
    present value and not towards zero.
    """

    def __init__(
        self,
        taps: int,
        block: int,
        forgetting: float,
        prior: float,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
        paths: int = 1,
    ) -> None:
        self.taps, self.block, self.forgetting = taps, block, forgetting
        self._floor = 0.0
        self.rebuilds = 0
        rows, groups = W + paths, -(-(taps + 1) // (WIDTH * block))
        method = _METHODS[algorithm]
        self._advance = method.advance
        self._roots = unit_roots(2 * block)
        self._powers = forgetting ** np.arange(block + 1.0)
        self.decay = float(self._powers[block])
        self._mask = products.padding_mask(taps, block)

        self._filters = aligned(rows, groups, block, WIDTH)
        self._filters[A] = to_lanes(np.append(1.0, np.zeros(taps)), block)
        self._filters[B] = to_lanes(np.append(np.zeros(taps), 1.0), block)
        self._loading = prior * forgetting**taps
        self._scalars = np.array([self._loading, prior, 1.0])
        self._rho = aligned(groups, block, WIDTH)
        self._recent = aligned(block, WIDTH * (groups + 1))
        self._peak = 0.0
        self._age = 0

        self._inputs = aligned(groups, 2 * block, WIDTH)
        self._spectra = aligned(rows, groups, 2 * block, WIDTH)
        self._theta = aligned(3, 2 * block, WIDTH)
        self._schur = method.workspace(rows, block)
        self._outputs = aligned(rows, padded(block))
        self._errors = self._outputs[W:, :block]

    @property
    def weights(self) -> Floats:
        """A copy of each W, a row each."""
        return from_lanes(self._filters[W:], self.taps)

    @weights.setter
    def weights(self, rows: Floats) -> None:
        self._filters[W:] = to_lanes(np.pad(rows, ((0, 0), (0, 1))), self.block)

    @property
    def energy(self) -> float:
        """The input's sum of squares, weighted by age."""
        return self._rho.item(0)

    def estimate(self, samples: Floats) -> Floats:
        """Take a block of input. Returns W·X for each W, in rows that `adapt` overwrites."""
        products.take_block(samples, self._recent, self._inputs, self._roots)
        self._filter()
        if not abs((1 - self._outputs.item(C, 0)) * self._scalars.item(2) - 1) < TOLERANCE:
            self._rebuild(skip=1, failed=True)
            self._filter()
        return self._errors

    def adapt(self, errors: Floats) -> Floats:
        """Learn from each W's errors d + W·X. Returns what they'd be, updating at every sample."""
        theta, roots, work = self._theta, self._roots, self._spectra[W, 0]
        self._errors[:] = errors
        sound = self._advance(self._outputs, self._scalars, self._powers, theta, self._schur, roots)
        if not sound:
            theta[:] = 0.0
            self._errors[:] = errors
        products.transform_theta(theta, self._recent, self._powers, roots)
        products.update_covariance(self._rho, self._inputs, theta, self.decay, work, roots)
        self._loading *= self.decay
        self._age += self.block
        if sound:
            products.update_filters(
                self._filters, self._spectra, theta, self.taps, self._mask, roots
            )
        if not sound or self._age * (1 - self.forgetting) >= REBUILD_AFTER:
            self._rebuild(skip=0, failed=not sound)
        return self._errors

    def copy_weights(self, to: int, source: int, factor: float) -> None:
        """Between blocks, set one W to a multiple of the other, or of itself."""
        np.multiply(self._filters[W + source], factor, out=self._filters[W + to])

    def load(self, loading: float) -> None:
        """Between blocks, ask for this loading from the next rebuild on, or now if far from it."""
        self._floor = loading
        unfaded = self._loading / self.forgetting**self._age
        if self._age >= 8 * self.block and not 1 / 20 < unfaded / self._wanted() < 50:
            self._loading = 0.0
            self._rebuild(skip=0, failed=False)

    def restart(self, history: Floats, weights: Floats) -> None:
        """Between blocks, go on as if `history` had been the whole input so far."""
        length = len(history) + self.taps + 1
        weighted = history * self.forgetting ** np.arange(len(history))[::-1]
        cross = np.fft.rfft(weighted, length) * np.fft.rfft(history, length).conj()
        self._rho[:] = to_lanes(np.fft.irfft(cross, length)[: self.taps + 1], self.block)
        self._remember(history[::-1][: self.taps + 1])
        self.weights = weights
        self._rebuild(skip=0, failed=False)

    def _wanted(self) -> float:
        return max(self._floor, LEAST_LOADING * self._peak, 1e-100)

    def _remember(self, newest_first: Floats) -> None:
        whole = np.pad(newest_first, (0, self._recent.size - len(newest_first)))
        self._recent[::-1] = whole.reshape(-1, self.block).T

    def _filter(self) -> None:
        products.filter_block(
            self._filters, self._inputs, self._spectra, self._theta[0], self._outputs, self._roots
        )

    def _history(self, skip: int) -> Floats:
        """The input, newest first, leaving out the last `skip` blocks."""
        return self._recent[::-1, skip:].T.ravel()

    def _rebuild(self, skip: int, failed: bool) -> None:
        rho = from_lanes(self._rho, self.taps + 1)
        recent, energy = self._history(skip)[: self.taps + 1], float(rho[0])
        newest = self._recent[:, 0]
        self._peak = max(self._peak / 10, energy, float(newest @ newest))
        self._loading = max(self._loading, self._wanted())
        if failed and self._age < self.taps:  # The last rebuild didn't hold: too near singular.
            self._loading = min(10 * self._loading, max(self._loading, self._peak))
        while True:
            rho[0] = energy + self._loading
            if built := rebuild(rho, recent, self.forgetting):
                break
            if self._loading > 1e300:
                raise OverflowError("the input is too large for its covariance to be computed")
            self._loading *= 100
        self._filters[:W], self._scalars = to_lanes(built[0], self.block), built[1]
        self._age = 0
        self.rebuilds += 1

    def save(self) -> State:
        """The state between blocks, in plain tap order."""
        length = self.taps + 1
        return {
            "predictors": from_lanes(self._filters[:W], length),
            "weights": self.weights,
            "scalars": self._scalars.copy(),
            "covariance": from_lanes(self._rho, length),
            "recent": self._history(0)[: WIDTH * self.block * len(self._rho)].copy(),
            "loading": self._loading,
            "floor": self._floor,
            "peak": self._peak,
            "age": self._age,
        }

    def restore(self, state: State) -> None:
        """Go on from `save()`."""
        self._filters[:W] = to_lanes(state["predictors"], self.block)
        self.weights = state["weights"]
        self._scalars = state["scalars"].copy()
        self._rho[:] = to_lanes(state["covariance"], self.block)
        self._remember(state["recent"])
        self._floor = state["floor"]
        self._loading, self._peak, self._age = state["loading"], state["peak"], state["age"]
