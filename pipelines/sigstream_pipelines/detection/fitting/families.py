"""A hypothesis for one channel: the best of a few families, by Schwarz's information criterion.

Every state has mean 0 and variance 1, and pulls back at its own rate.

    white:      y = mean + noise
    level:      y = mean + scale·x + noise
    resonance:  the same, with x circling a second state at a frequency
    nonlinear:  y = mean + scale·(exp(skew·x) − 1)/skew, with the noise times exp(volatility·x)
"""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.fitting.likelihood import curved_loglik, linear_loglik, maximise
from sigstream_pipelines.detection.hypothesis import Hypothesis
from sigstream_pipelines.detection.zakai.filter import ZakaiFilter
from sigstream_pipelines.detection.zakai.grid import REACH

Table: TypeAlias = dict[str, Any]

_GRID_SAMPLES = 6_000  # As many as the slower, nonlinear search reads.
_SLIGHT = 0.02  # A skew or a volatility below this is left out.


@dataclass(frozen=True)
class ChannelModel:
    """One channel's model, in units of its own spread and of one sample."""

    mean: float = 0.0
    noise: float = 1.0
    scale: float = 0.0
    decay: float = 1.0
    frequency: float = 0.0
    skew: float = 0.0
    volatility: float = 0.0

    @property
    def parameters(self) -> int:
        moving = bool(self.scale or self.volatility)
        return 2 + moving + sum(map(bool, (self.scale, self.frequency, self.skew, self.volatility)))

    def loglik(self, y: Floats) -> Floats:
        """Exact, if there is no skew and no volatility."""
        cos, sin, n = math.cos(self.frequency), math.sin(self.frequency), 2 if self.frequency else 1
        transition = math.exp(-self.decay) * np.array([[cos, -sin], [sin, cos]])[:n, :n]
        samples = (y - self.mean)[:, np.newaxis]
        return linear_loglik(samples, transition, self.scale * np.eye(1, n), np.array([self.noise]))

    def table(self, dt: float, centre: float, unit: float) -> Table:
        def show(value: float) -> str:
            return f"{value:.4g}"

        mean, scale = centre + unit * self.mean, unit * self.scale
        noise, rate = float(show(unit * self.noise)), show(self.decay / dt)
        offset = rounded(mean, noise)
        if not (self.scale or self.volatility):
            return {"observe": offset, "noise": noise}
        diffusion = float(show(math.sqrt(2 * self.decay / dt)))
        table: Table = {"drift": f"-{rate}*x", "diffusion": diffusion}
        if self.frequency:
            frequency = show(self.frequency / dt)
            table["drift"] = [f"-{rate}*x1 - {frequency}*x2", f"{frequency}*x1 - {rate}*x2"]
        shape = "x1" if self.frequency else "x"
        if self.skew:
            shape, scale = f"(exp({show(self.skew)}*x) - 1)", scale / self.skew
        table["observe"] = weighted_sum(offset, {shape: scale})
        table["noise"] = f"{noise}*exp({show(self.volatility)}*x)" if self.volatility else noise
        return table


def rounded(value: float, resolution: float) -> float:
    """`value`, kept to the fourth digit of `resolution`."""
    return round(float(value), 3 - math.floor(math.log10(resolution)))


def weighted_sum(offset: float, terms: dict[str, float]) -> str | float:
    text = "".join(
        f" {'-' if weight < 0 else '+'} {abs(weight):.4g}*{name}"
        for name, weight in terms.items()
        if weight
    )
    return f"{offset}{text}" if text else offset


def fit_level(y: Floats) -> ChannelModel:
    """White noise or a level, whichever suits standardised samples."""
    return _best([ChannelModel(), _linear(y, 0.0)], y)


def fit_channel(values: Floats, dt: float, gaussian: bool) -> Table:
    """`gaussian` keeps to linear models, and judges them by their exact likelihood."""
    centre, unit = float(np.nanmean(values)), float(np.nanstd(values))
    y = (values.ravel() - centre) / unit
    level = fit_level(y)
    model = _best([level, _linear(y, _strongest_frequency(y))], y)
    if not gaussian:
        y = y[np.isnan(y).argmin() :][:_GRID_SAMPLES]
        rivals = [_nonlinear(y, start) for start in _starts(y, level)]
        model = min(
            dict.fromkeys([level, model, *rivals]),
            key=lambda rival: _criterion(rival, _on_grid(rival, y), y),
        )
    return model.table(dt, centre, unit)


def _criterion(model: ChannelModel, loglik: Floats, y: Floats) -> float:
    return model.parameters * math.log(np.isfinite(y).sum()) - 2 * float(loglik.sum())


def _best(models: list[ChannelModel], y: Floats) -> ChannelModel:
    return min(models, key=lambda model: _criterion(model, model.loglik(y), y))


def _bounded(mean: float, noise: float, scale: float, decay: float, length: int) -> ChannelModel:
    """From the logarithms of noise and decay. The noise stays large enough to suit a grid."""
    decay = float(np.clip(math.exp(min(decay, 9)), 1 / length, 3))
    least = abs(scale) * math.sqrt(1 / 150**2 - 0.04 * math.expm1(-2 * decay))
    return ChannelModel(mean, math.hypot(math.exp(np.clip(noise, -9, 9)), least), scale, decay)


def _linear(y: Floats, frequency: float) -> ChannelModel:
    def model(point: Floats) -> ChannelModel:
        mean, noise, scale, decay, shift = point.tolist()
        found = _bounded(mean, noise, abs(scale), decay, len(y))
        return replace(found, frequency=frequency * math.exp(shift / 10))

    starts = [
        np.array([0, math.log(noise), math.sqrt(1 - noise**2), decay, 0])
        for noise in (0.03, 0.3, 0.9)
        for decay in (-7, -5, -3, -1)
    ]
    start = max(starts, key=lambda point: float(model(point).loglik(y).sum()))
    return model(maximise(lambda point: model(point).loglik(y), start, runs=1_000))


def _strongest_frequency(y: Floats) -> float:
    """The peak of the smoothed spectrum, in radians a sample."""
    power = abs(np.fft.rfft(np.nan_to_num(y))) ** 2
    smoothed = np.convolve(power, np.hanning(3 + 2 * (len(y) // 400)), "same")
    return 2 * math.pi * (1 + int(smoothed[1:].argmax())) / len(y)


def _starts(y: Floats, level: ChannelModel) -> list[ChannelModel]:
    """Where to begin the nonlinear search: at the level, and at a noise whose size wanders."""
    size = abs(y) - np.nanmean(abs(y))
    size /= np.nanstd(size) or 1
    sizes = fit_level(size)
    starts = [replace(level, skew=_SLIGHT)] if level.scale else []
    if sizes.scale and level.noise > 0.5:
        starts.append(
            ChannelModel(noise=0.8, scale=0.05, decay=sizes.decay, skew=_SLIGHT, volatility=0.4)
        )
    return starts


def _on_grid(model: ChannelModel, y: Floats) -> Floats:
    hypothesis = Hypothesis(**model.table(1.0, 0.0, 1.0))
    return ZakaiFilter(hypothesis, 1.0).process(y).loglik


def _nonlinear(y: Floats, start: ChannelModel) -> ChannelModel:
    def model(point: Floats) -> ChannelModel:
        mean, noise, scale, decay, skew, volatility = point.tolist()
        found = _bounded(mean, noise, scale, decay, len(y))
        return replace(
            found, skew=float(np.clip(skew, -2, 2)), volatility=float(np.clip(volatility, -2, 2))
        )

    # One grid throughout, so that the likelihood is smooth in the parameters.
    cell = min(start.noise / abs(start.scale), math.sqrt(2 * start.decay)) / 3
    x = np.linspace(-REACH, REACH, int(np.clip(2 * REACH / cell, 127, 1023)))

    def loglik(point: Floats) -> Floats:
        trial = model(point)
        shape = np.expm1(trial.skew * x) / trial.skew if trial.skew else x
        noise = trial.noise * np.exp(trial.volatility * x)
        return curved_loglik(y, x, trial.decay, trial.mean + trial.scale * shape, noise)

    logs = [start.mean, math.log(start.noise), start.scale, math.log(start.decay)]
    found = model(maximise(loglik, np.array([*logs, start.skew, start.volatility]), 300, gain=2e-6))
    slight = [name for name in ("skew", "volatility") if abs(getattr(found, name)) < _SLIGHT]
    return replace(found, **dict.fromkeys(slight, 0.0))
