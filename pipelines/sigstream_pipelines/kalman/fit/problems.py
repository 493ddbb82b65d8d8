"""The problems that a stage's model poses for a recording."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.kalman.fit.likelihood import Problem
from sigstream_pipelines.kalman.fit.robust import roughness
from sigstream_pipelines.kalman.kernels.dynamics import pack_steps
from sigstream_pipelines.kalman.kernels.layout import Batch, Packed
from sigstream_pipelines.kalman.kernels.sensors import pack_sensors
from sigstream_pipelines.kalman.keys import BoundModel
from sigstream_pipelines.kalman.model import Model


def of_matrices(bound: BoundModel, batch: Batch, free: list[str]) -> Problem:
    """All fields at once. The variances are the diagonals of Q and R."""
    model, periods, n = bound.model, bound.rules.periods, bound.model.states
    noise = np.array(
        [roughness(batch.y[:, [i]], periods[i], name) for i, name in enumerate(bound.channels)]
    )
    # A state's first guess is the noise that would just show in the measurements that see it best.
    sight = np.array([model.H @ np.linalg.matrix_power(model.F, k) for k in range(n)])
    clearest = (sight**2 / noise[:, np.newaxis]).max(axis=(0, 1))
    guess = np.concatenate([1 / np.where(clearest > 0, clearest, 1.0), noise])
    given = np.concatenate([np.diag(model.Q), np.diag(model.R)])
    varied = np.repeat(["Q" in free, "R" in free], [n, len(noise)]) & (given > 0)
    prior = model.P0 + np.diag(np.where(model.diffuse, np.inf, 0.0))

    def rescaled(covariance: Floats, variances: Floats) -> Floats:
        """With the same correlations. Where there was no variance, there are none."""
        old = np.diag(covariance)
        scale = np.sqrt(variances / np.where(old > 0, old, 1.0))
        added = np.diag(np.where(old > 0, 0.0, variances))
        return np.asarray(covariance * np.outer(scale, scale) + added)

    def build(variances: Floats) -> Model:
        return Model(
            model.F, model.H, rescaled(model.Q, variances[:n]), rescaled(model.R, variances[n:]),
            x0=model.x0, P0=prior,
            state_offset=model.state_offset, measurement_offset=model.measurement_offset,
        )  # fmt: skip

    def pack(variances: Floats) -> Packed:
        steps = pack_steps(model.F, rescaled(model.Q, variances[:n]), model.state_offset)
        sensors = pack_sensors(model.H, rescaled(model.R, variances[n:]), model.measurement_offset)
        return bound.rules.packed._replace(steps=steps, sensors=sensors)

    samples, guess = (batch.y, batch.t, batch.stated), np.where(varied, guess, given)
    return Problem(bound.channels, *samples, periods, 1.0, build, pack, guess, varied)


def of_named(bound: BoundModel, batch: Batch, free: list[str], driven: int) -> Iterator[Problem]:
    """Each field on its own, from a diffuse start. The axes of a gps model share their levels.

    The variances are a row of the model's `rates`, and R.
    """
    model, rules, gaps = bound.model, bound.rules, np.diff(batch.t)
    order, axes = rules.order, 3 if bound.on_earth else 1
    powers = np.append(2 * np.arange(order) + 1, 0)
    varied = np.array([False] * (order - driven) + ["Q" in free] * driven + ["R" in free])

    def build(variances: Floats) -> Model:
        return Model.kinematic(np.tile(variances[:-1], (axes, 1)), variances[-1])

    shape = build(np.ones(order + 1))

    def pack(periods: Floats, variances: Floats) -> Packed:
        sensors = pack_sensors(shape.H, variances[-1] * shape.R, shape.measurement_offset)
        rates = np.tile(variances[:-1], (axes, 1))
        return Packed(shape._packed[0], rates, sensors, periods, rules.freedom)

    for i, names in enumerate([bound.channels] if bound.on_earth else zip(bound.channels)):
        y, periods = batch.y[:, i : i + axes].copy(), rules.periods[i : i + axes]
        noise = roughness(y, periods[0], names[0])
        if not (gaps > 0).any():
            raise BadInput("time never goes forward in the recording; check the timestamps")
        held = np.append(model.rates[i], model.R[i, i])
        guess = np.where(varied, noise / np.median(gaps[gaps > 0]) ** powers, held)
        samples = y, batch.t, batch.stated, periods, rules.freedom
        yield Problem(names, *samples, build, partial(pack, periods), guess, varied)
