"""The filter's cost a sample.

python -m benchmarks.detection.speed [particles] [radar] [dimensions] [likelihood]
"""

import math
from functools import partial

import numpy as np

from benchmarks.detection.common import (
    chain,
    filter_for,
    heading,
    per_sample,
    rms,
    row,
    run_parts,
    seconds,
)
from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import Hypothesis, ZakaiFilter
from sigstream_pipelines.detection.fitting.likelihood import linear_loglik
from sigstream_pipelines.kalman import KalmanFilter, Model
from tests.support.diffusions import CHAFF, PULSE, SHIP, Linear, quadrature, radar_returns


def particle_loglik(samples, model, observe, seed, count=10_000):
    """A bootstrap filter with exact transitions, resampling systematically when half are spent."""
    random = np.random.default_rng(seed)
    keep, kick, noise = model.F.item(), math.sqrt(model.Q.item()), model.noise.item()
    x = random.normal(0, math.sqrt(model.P.item()), count)
    weights, teeth, total = np.full(count, 1 / count), np.arange(count) / count, 0.0
    for y in samples:
        weights *= np.exp(-0.5 / noise**2 * (y - observe(x)) ** 2)
        mass = weights.sum()
        total += math.log(mass / (noise * math.sqrt(2 * math.pi)))
        weights /= mass
        if weights @ weights > 2 / count:
            chosen = np.searchsorted(np.cumsum(weights), teeth + random.random() / count)
            x, weights = x[chosen.clip(max=count - 1)], np.full(count, 1 / count)
        x = keep * x + kick * random.standard_normal(count)
    return total


def particles():
    """The truth is Kalman's for the linear model, and dense quadrature's for the ship."""
    heading("model", "grid, µs", "particles, µs", "ratio", "grid's error", "particles' error")
    motion = Linear(-50, 5, 1, 0.3, PULSE)
    linear, ship = motion.paths(2_000, 0, 4)[..., 0], radar_returns("ship", 2_000, 0, 4)
    truths = {
        "linear": [motion.kalman(y[:, np.newaxis])[0].sum() for y in linear],
        "ship": [quadrature(motion, np.exp, lambda x: 0.3, y).sum() for y in ship],
    }
    _race("linear", motion.table(), motion, lambda x: x, linear, truths["linear"])
    _race("ship", SHIP, motion, np.exp, ship, truths["ship"])


def _race(name, table, motion, observe, paths, truths):
    zakai = ZakaiFilter(Hypothesis(**table), PULSE)
    ours = per_sample(zakai, paths[0], 21)
    theirs = seconds(lambda: particle_loglik(paths[0], motion, observe, 0), 3) / len(paths[0]) * 1e6
    grid = np.subtract([zakai.fresh().process(y).loglik.sum() for y in paths], truths)
    cloud = np.subtract([particle_loglik(y, motion, observe, 1) for y in paths], truths)
    times = (f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.0f}")
    row(name, *times, f"{rms(grid):.2g}", f"{rms(cloud):.2g}")


def radar():
    """Both filters and the test, through the stage."""
    pipeline = Pipeline([{"type": "detect", "dt": PULSE, "h1": SHIP, "h2": CHAFF}])
    heading("samples a message", "ship, µs a sample", "chaff, µs a sample")
    for size in (1, 100):
        costs = [_stage_cost(pipeline, target, size) for target in ("ship", "chaff")]
        row(size, *(f"{cost:.1f}" for cost in costs))


def _stage_cost(pipeline, target, size):
    block, stream = Block.of(radar_returns(target, 5_000, 0)[0]), pipeline.start()
    pieces = [block[start : start + size] for start in range(0, len(block), size)]
    return seconds(lambda: [stream.process(piece) for piece in pieces]) / len(block) * 1e6


def dimensions():
    """One hypothesis on its default grid; the error is over 200 steps."""
    heading("states", "motion", "grid", "µs a sample", "error")
    for states in range(1, 7):
        for coupled in (False, True)[: min(states, 2)]:
            model = chain(states, coupled)
            zakai, samples = filter_for(model), model.simulate(200, 0)
            error = zakai.fresh().process(samples).loglik.sum() - model.kalman(samples)[0].sum()
            cost = per_sample(zakai, samples[: 200 if states < 4 else 20], 3)
            grid = f"{zakai.density.shape[0]}^{states}"
            row(
                states,
                "coupled" if coupled else "separate",
                grid,
                f"{cost:,.0f}",
                f"{abs(error):.2g}",
            )


def likelihood():
    """The fit's own likelihood of a linear model, beside the general Kalman filter's."""
    heading("states, channels", "the fit's, ns a sample", "KalmanFilter", "difference")
    random = np.random.default_rng(0)
    for states, channels in ((1, 1), (2, 1), (2, 4)):
        keep, view = 0.9 * np.eye(states), random.standard_normal((channels, states))
        y = random.standard_normal((10_000, channels))
        model = Model(keep, view, 0.19 * np.eye(states), np.eye(channels), P0=np.eye(states))
        own = partial(linear_loglik, y, keep, view, np.ones(channels))

        def general(model=model, y=y):
            return KalmanFilter(model).filter(y).loglik

        times = (f"{seconds(work) / len(y) * 1e9:.0f}" for work in (own, general))
        row(f"{states}, {channels}", *times, f"{abs(own().sum() - general()):.0e}")


if __name__ == "__main__":
    run_parts(particles, radar, dimensions, likelihood)
