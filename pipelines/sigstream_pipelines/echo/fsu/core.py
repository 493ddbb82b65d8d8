"""The compiled filter, one block at a time, with the rebuilds that keep it stable."""

from math import inf
from typing import Literal, TypeAlias, get_args

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Cube, Cubes, Matrix, Vector
from sigstream_hardware.jit.kernels import boolean, int64
from sigstream_hardware.jit.vectors import WIDTH, aligned, padded, store, zeros
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.fft.complex import unit_roots
from sigstream_pipelines.echo.fsu import ftf, products, rls
from sigstream_pipelines.echo.fsu.products import A, B, C, W, from_lanes, to_lanes
from sigstream_pipelines.echo.fsu.rebuild import rebuild, take_data
from sigstream_pipelines.echo.fsu.scalars import Scalars
from sigstream_pipelines.echo.fsu.scratch import Scratch, borrow
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.errors import ConfigError, suggest
from sigstream_pipelines.stage import State

Algorithm: TypeAlias = Literal["fsu-rls", "fsu-ftf"]
DEFAULT_ALGORITHM: Algorithm = "fsu-rls"

REBUILD_AFTER = 4.0  # In memories of 1/(1 − λ) samples.
LEAST_LOADING = 1e-11  # Of the input's recent peak energy: below this, doubles can't invert it.
TOLERANCE = 1e-6  # On (1 − η₁)γ = 1, which exact arithmetic would keep.


def check(algorithm: str) -> None:
    """Raise `ConfigError` unless this names an algorithm."""
    if algorithm not in (known := get_args(Algorithm)):
        raise ConfigError("algorithm", f"there is no {algorithm!r}; {suggest(algorithm, known)}")


class Limits(Compiled):
    """What a precision can bear."""

    tolerance: float  # Of the consistency check.
    share: float  # The least loading, as a share of the input's strength,
    least: float  # and whatever the input.
    onset: float  # A block with this many times the loading's energy is not learnt without more.

    def __init__(self, tolerance: float, share: float, least: float, onset: float) -> None:
        self.tolerance, self.share, self.least, self.onset = tolerance, share, least, onset


class BlockFilter(Part, Compiled):
    """Least-squares filters W of one input, one or two of them, which share the predictors.

    Call `enter` in the thread that is to do the work, then `estimate` and `adapt` for each block.
    The covariance starts as `prior`·diag(λᴺ … λ). That loading fades like any data, and each
    rebuild tops it up, which draws W towards its present value and not towards zero.
    Filters whose `estimate` and `adapt` interleave must each have another `turn`.
    """

    room, limits = Scratch, Limits(TOLERANCE, LEAST_LOADING, 1e-100, inf)

    taps: int
    block: int
    forgetting: float
    decay: float  # Over a block.
    rebuilds: int
    _by_ftf: bool
    _roots: Matrix
    _powers: Vector
    _mask: Cube
    _filters: Cubes
    _scalars: Scalars
    _rho: Cube
    _recent: Matrix
    _outputs: Matrix
    _scratch: Scratch
    _loading: float
    _floor: float
    _peak: float
    _age: int
    _restarted: bool
    _idle: bool  # Whether the filters see nothing but zeros in this block.
    _limits: Limits

    def __init__(
        self,
        taps: int,
        block: int,
        forgetting: float,
        prior: float,
        algorithm: Algorithm = DEFAULT_ALGORITHM,
        paths: int = 1,
        turn: int = 0,
    ) -> None:
        self.taps, self.block, self.forgetting = taps, block, forgetting
        self._limits, dtype = self.limits, self.room.dtype
        self._floor = 0.0
        self.rebuilds = 0
        rows, groups = W + paths, -(-(taps + 1) // (WIDTH * block))
        self._by_ftf = algorithm == "fsu-ftf"
        self._roots = unit_roots(2 * block, dtype)
        self._powers = self.forgetting ** np.arange(block + 1.0)
        self.decay = float(self._powers[block])
        self._mask = products.padding_mask(taps, block).astype(dtype)

        self._filters = aligned(rows, groups, block, WIDTH, dtype=dtype)
        self._filters[A] = to_lanes(np.append(1.0, np.zeros(taps)), block)
        self._filters[B] = to_lanes(np.append(np.zeros(taps), 1.0), block)
        self._loading = prior * forgetting**taps
        self._scalars = scalars = Scalars()
        scalars.alpha, scalars.beta, scalars.gamma = self._loading, prior, 1.0
        self._rho = aligned(groups, block, WIDTH, dtype=dtype)
        self._recent = aligned(block, WIDTH * (groups + 1), dtype=dtype)
        self._peak = 0.0
        self._age = 0
        self._restarted = False
        self._outputs = aligned(rows, padded(block), dtype=dtype)
        self._shape = (self.room, self._by_ftf, rows, groups, block, turn)
        self._scratch = borrow(*self._shape)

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
        return np.float64(self._rho[0, 0, 0])

    @property
    def errors(self) -> Floats:
        """A row for each W, of a block's length or more."""
        return self._outputs[W:]

    def enter(self) -> None:
        """Work in the present thread from now on."""
        if (scratch := borrow(*self._shape)) is not self._scratch:
            self._scratch = scratch

    def estimate(self, samples: Floats) -> None:
        """Take a block of input, and put W·X in `errors`. Add d to them before `adapt`."""
        if self._restarted:
            self._rebuild(int64(0), boolean(False))
        room, outputs, roots = self._scratch, self._outputs, self._roots
        products.take_block(samples, self._recent, room.inputs, roots)
        self._idle = products.is_silent(self._recent)
        if self._idle:
            for row in range(W, len(outputs)):
                for n in range(0, self.block, WIDTH):
                    store(outputs, (row, n), zeros(outputs))
            return
        if self._newest_energy() > self._limits.onset * self._loading:
            self._rebuild(int64(1), boolean(False))
        for again in (False, True):
            products.transform_filters(self._filters, room.spectra, roots)
            products.filter_block(room.spectra, room.inputs, room.theta, outputs, roots)
            if again or abs((1 - outputs[C, 0]) * self._scalars.gamma - 1) < self._limits.tolerance:
                break
            self._rebuild(int64(1), boolean(True))

    def adapt(self) -> bool:
        """Learn from the errors, and leave in their place those of an update at every sample.

        Returns False if rounding spoilt the block: the errors are then void, and nothing is learnt.
        """
        sound = True
        if self._idle:
            self._scalars.alpha *= self.decay
            self._scalars.beta *= self.decay
            products.scale(self._rho, self._rho, self.decay)
        else:
            sound = self._learn()
        self._loading *= self.decay
        self._age += self.block
        if not sound or self._age * (1 - self.forgetting) >= REBUILD_AFTER:
            self._rebuild(int64(0), not sound)
        return sound

    def _learn(self) -> bool:
        room, outputs, powers, roots = self._scratch, self._outputs, self._powers, self._roots
        theta, spectra = room.theta, room.spectra
        if self._by_ftf:
            sound = ftf.advance(outputs, self._scalars, powers, theta, room.schur)
        else:
            sound = rls.advance(outputs, self._scalars, powers, theta, room.schur, roots)
        if not sound:
            for n in range(len(theta)):
                store(theta, (n, 0), zeros(theta))
        products.transform_theta(theta, self._recent, powers, roots)
        products.update_covariance(self._rho, room.inputs, theta, self.decay, spectra[W, 0], roots)
        if sound:
            products.update_filters(self._filters, spectra, theta, self.taps, self._mask, roots)
        return sound

    def copy_weights(self, to: int, source: int, factor: float) -> None:
        """Between blocks, set one W to a multiple of the other, or of itself."""
        products.scale(self._filters[W + source], self._filters[W + to], factor)

    def load(self, loading: float) -> None:
        """Between blocks, ask for this loading from the next rebuild on, or now if far from it."""
        self._floor = loading
        unfaded = self._loading / self.forgetting**self._age
        if self._age >= 8 * self.block and not 1 / 20 < unfaded / self._wanted() < 50:
            self._loading = 0.0
            self._rebuild(int64(0), boolean(False))

    def restart(self, history: Floats, weights: Floats) -> None:
        """Just before a block, go on as if `history` had been the whole input so far."""
        length = len(history) + self.taps + 1
        weighted = history * self.forgetting ** np.arange(len(history))[::-1]
        cross = np.fft.rfft(weighted, length) * np.fft.rfft(history, length).conj()
        self._rho[:] = to_lanes(np.fft.irfft(cross, length)[: self.taps + 1], self.block)
        self._remember(history[::-1][: self.taps + 1])
        self.weights = weights
        self._restarted = True

    def _newest_energy(self) -> float:
        energy = 0.0
        for n in range(self.block):
            energy += np.float64(self._recent[n, 0]) * self._recent[n, 0]
        return energy

    def _strength(self) -> float:
        """What the least loading is a share of."""
        return self.energy

    def _wanted(self) -> float:
        return max(self._floor, self._limits.share * self._peak, self._limits.least)

    def _remember(self, newest_first: Floats) -> None:
        whole = np.pad(newest_first, (0, self._recent.size - len(newest_first)))
        self._recent[::-1] = whole.reshape(-1, self.block).T

    def _rebuild(self, skip: int, failed: bool) -> None:
        """Compute the predictors afresh, as they were before the newest `skip` blocks."""
        self._peak = max(self._peak / 10, self._strength(), self._newest_energy())
        self._loading = max(self._loading, self._wanted())
        if failed and self._age < self.taps:  # The last rebuild didn't hold: too near singular.
            self._loading = min(10 * self._loading, max(self._loading, self._peak))
        room, scalars = self._scratch, self._scalars
        take_data(room, self._rho, self._recent, skip, self.taps, self._roots)
        while True:
            scalars.alpha = scalars.beta = self.energy + self._loading
            scalars.gamma = 1.0
            if rebuild(
                room, self._filters, scalars, self._outputs, self.taps, self.forgetting,
                self._mask, self._roots,
            ):  # fmt: skip
                break
            if not 0 < self._loading < 1e300:
                raise OverflowError("the input is too large for its covariance to be computed")
            self._loading *= 100
        self._age, self._restarted = 0, False
        self.rebuilds += 1

    def save(self) -> State:
        """The state between blocks, in plain tap order."""
        length, scalars = self.taps + 1, self._scalars
        return {
            "predictors": from_lanes(self._filters[:W], length),
            "weights": self.weights,
            "scalars": np.array([scalars.alpha, scalars.beta, scalars.gamma]),
            "covariance": from_lanes(self._rho, length),
            "recent": self._recent[::-1].T.ravel()[: WIDTH * self.block * len(self._rho)].copy(),
            "loading": self._loading,
            "floor": self._floor,
            "peak": self._peak,
            "age": self._age,
        }

    def restore(self, state: State) -> None:
        """Go on from `save()`."""
        self._filters[:W] = to_lanes(state["predictors"], self.block)
        self.weights = state["weights"]
        self._scalars.alpha, self._scalars.beta, self._scalars.gamma = state["scalars"]
        self._rho[:] = to_lanes(state["covariance"], self.block)
        self._remember(state["recent"])
        self._floor = state["floor"]
        self._loading, self._peak, self._age = state["loading"], state["peak"], state["age"]
