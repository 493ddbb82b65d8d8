"""The smoothers as the stage drives them: bound to a config, and shared by its streams."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from sigstream_hardware.rns import machine
from sigstream_hardware.rns.fermat import FERMAT_PRIME
from sigstream_pipelines.block import Block
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman import smoother
from sigstream_pipelines.kalman.keys import BoundModel
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.kalman.tracking.tracker import Tracker
from sigstream_pipelines.smoothing import ntt
from sigstream_pipelines.smoothing.arma import ArmaModel
from sigstream_pipelines.smoothing.circulant import smooth_circulant
from sigstream_pipelines.smoothing.cyclic import smooth_cyclic
from sigstream_pipelines.smoothing.fft import smooth_fft
from sigstream_pipelines.smoothing.reciprocal import ReciprocalModel
from sigstream_pipelines.smoothing.result import Smoothed, sample_rows
from sigstream_pipelines.stage import Context, Names, State


class Method(ABC):
    """`past` is what a method keeps of the samples before a window, if it can sum them up."""

    names: Names
    sums_up_past = False
    gates = False

    def check(self, block: Block) -> None:
        """Raise `BadInput` for samples that would spoil the window that they wait for."""
        sample_rows(block.values, block.values.shape[1])

    def check_past(self, past: State | None) -> None:
        """Raise `BadInput` for another method's or model's."""
        if past is not None:
            raise BadInput("the saved state doesn't fit: it is of the method 'rts'")

    @abstractmethod
    def smooth(self, block: Block, past: State | None, context: Context) -> Smoothed: ...

    def sum_up(self, block: Block, past: State | None) -> State | None:
        """The past once these samples have joined it."""
        return None

    @abstractmethod
    def warm_up(self) -> None:
        """Compile or load the kernels, those of the fallback too, on tiny problems."""

    def plan(self, samples: int) -> dict[str, str]:
        return {}


class Rts(Method):
    sums_up_past = True

    def __init__(self, bound: BoundModel) -> None:
        self._bound, self.names, self.gates = bound, bound.names, bound.rules.gate < math.inf

    def check(self, block: Block) -> None:
        Track(self._bound.rules).run(self._bound.batch(block), 0, 0)

    def check_past(self, past: State | None) -> None:
        self._tracker(past)

    def smooth(self, block: Block, past: State | None, context: Context) -> Smoothed:
        found = smoother.smoothed(self._tracker(past), self._bound.batch(block))
        x, std = self._bound.published(found.x, found.std)
        return Smoothed(x, "rts", std=std, gated=found.gated, late=found.late)

    def sum_up(self, block: Block, past: State | None) -> State:
        tracker = self._tracker(past)
        tracker.follow(self._bound.batch(block))
        return tracker.save()

    def warm_up(self) -> None:
        smoother.warm_up()
        self.smooth(self._bound.example(2), None, Context(()))

    def _tracker(self, past: State | None) -> Tracker:
        tracker = Tracker(Track(self._bound.rules))
        if past is not None:
            tracker.restore(past)
        return tracker


class Fft(Method):
    def __init__(self, model: ArmaModel, names: Names) -> None:
        self._model, self.names = model, names

    def smooth(self, block: Block, past: State | None, context: Context) -> Smoothed:
        return smooth_fft(self._model, block.values)

    def warm_up(self) -> None:
        smoother.warm_up()


class Ntt(Method):
    def __init__(self, model: ArmaModel, names: Names, scale_bits: int | None) -> None:
        self._model, self.names, self._bits = model, names, scale_bits

    def smooth(self, block: Block, past: State | None, context: Context) -> Smoothed:
        z, executor, meter = block.values, context.executor, context.meter
        return ntt.smooth_ntt(self._model, z, scale_bits=self._bits, executor=executor, meter=meter)

    def warm_up(self) -> None:
        smoother.warm_up()
        machine.warm_up()

    def plan(self, samples: int) -> dict[str, str]:
        try:
            scaled = ntt.scaled_system(self._model, samples, self._bits)
        except BadInput as reason:
            return {"RNS channels": f"none, as every window falls back to rts: {reason}"}
        rhs, _ = scaled.right_side(np.ones((samples, self._model.measurements)))
        bits = scaled.system.bits(rhs)
        jobs = machine.plan_jobs(scaled.system.length, rhs.size, bits)
        primes = np.concatenate([job.primes for job in jobs])
        shifts = f", and {FERMAT_PRIME} by shifts alone" if FERMAT_PRIME in primes else ""
        return {
            "exact system": f"{rhs.size:,} unknowns, scaled by 2^{scaled.bits}; "
            f"answers of up to {bits:,} bits",
            "RNS channels": f"{len(primes):,} with the spare: primes of "
            f"{int(primes.max()).bit_length()} bits{shifts}; "
            f"transforms of length {scaled.system.length:,}",
            "jobs": f"{len(jobs) - 1:,} a window, returning {8e-6 * len(primes) * rhs.size:.3g} MB",
        }


class Reciprocal(Method):
    def __init__(self, model: ReciprocalModel, names: Names, circulant: bool) -> None:
        self._model, self.names = model, names
        self._smoother = smooth_circulant if circulant else smooth_cyclic

    def smooth(self, block: Block, past: State | None, context: Context) -> Smoothed:
        y, model = block.values, self._model
        if model.samples:  # Its blocks are for a whole window; the rest of a part one is unseen.
            y = np.pad(y, ((0, model.samples - len(y)), (0, 0)), constant_values=np.nan)
        try:
            found = self._smoother(model, y)
        except BadInput as reason:
            return Smoothed(np.full((len(block), model.states), np.nan), "none", str(reason))
        return replace(found, x=found.x[: len(block)])

    def warm_up(self) -> None:
        for y in ([0.0], [np.nan]):
            self._smoother(ReciprocalModel(1, 0, 1, 1), y)
