"""A `kalman` stage's table, completed from a recording."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sigstream_pipelines import matrices
from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.kalman.fit import notes, problems
from sigstream_pipelines.kalman.fit.robust import Solution, solve
from sigstream_pipelines.kalman.fit.screen import SLIGHT, USUAL_GATE
from sigstream_pipelines.kalman.keys import NAMED, STD_KEYS
from sigstream_pipelines.kalman.stage import KalmanConfig
from sigstream_pipelines.kalman.tracking.track import Track
from sigstream_pipelines.registry import configure
from sigstream_pipelines.stage import Names

DIGITS = 5
AUDITION = 2000  # Samples on which the models are compared: plenty, and under a second's work.
FEW = 400  # A shorter recording counts as this long, or luck would often choose a richer model.
LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "lng", "long", "longitude")
TOO_EXTREME = "the values or the time steps are too large or too small to fit; change their units"

Table = dict[str, Any]


class Fit(NamedTuple):
    """notes: sentences on what was chosen and left out, and some that start with "warning:"."""

    table: Table
    notes: list[str]


class _Attempt(NamedTuple):
    table: Table
    solutions: list[Solution]


def fit_table(block: Block, table: Mapping[str, Any], names: Sequence[str]) -> Table:
    """The table of `fit_recording`."""
    return fit_recording(block, table, names).table


def fit_recording(block: Block, table: Mapping[str, Any], names: Sequence[str]) -> Fit:
    """Complete a `kalman` stage's table with the noise levels that make a recording most likely.

    If the table has one of the process and the measurement noise, that one is held. If it has both,
    both are fitted again, and matrices keep their correlations and their zeros. The `model` may be
    "auto". Wild and late readings are left out, and if any was wild the table gains a `gate`. With
    a `std_field`, that is the block's last column. Raises `ConfigError` or `BadInput`.
    """
    table, channels, said = {"type": "kalman", **table}, tuple(names), []
    advice = "try another model, or `--model auto`"
    chosen = None
    if table.get("model") == "auto":
        chosen, advice = _choose(block[:AUDITION], table, channels), "no named model does better"
        table["model"] = chosen.table["model"] if chosen else "level"
        said.append(f"chose the model {table['model']!r}")
    fitted, solutions = (
        chosen if chosen and len(block) <= AUDITION else _fit(block, table, channels)
    )
    for solution in solutions:
        columns = [channels.index(name) for name in solution.problem.names]
        said += notes.left_out(solution, block.values[:, columns])
        said += notes.vague(solution)
        said += notes.misfits(solution, advice)
    screens = [solution.screen for solution in solutions]
    unruly = any(s.wild.any() or any(s.jumps) or s.weights.min() < SLIGHT for s in screens)
    if unruly and fitted.get("engine") != "systolic":
        fitted.setdefault("gate", int(max(solution.gate for solution in solutions)))
    return Fit(fitted, said)


def _fit(block: Block, table: Table, channels: Names) -> _Attempt:
    lacking = [key for key, std in STD_KEYS.items() if key not in table and std not in table]
    config = configure(table | dict.fromkeys(lacking, 1.0))
    if not isinstance(config, KalmanConfig):
        raise ConfigError("type", "only a kalman stage has noise levels to fit")
    bound, free = config.bind(channels), lacking or list(STD_KEYS)
    batch = bound.batch(block)
    Track(bound.rules).run(batch, 0, 0)  # Refuses numbers that are out of range.
    if bound.stating and (batch.stated > 0)[~np.isnan(batch.y).all(axis=1)].all():
        free = ["Q"]  # Every reading states its own noise.
    try:
        with np.errstate(all="ignore"):
            if config.model:
                posed = list(problems.of_named(bound, batch, free, NAMED[config.model].driven))
            else:
                posed = [problems.of_matrices(bound, batch, free)]
            solutions = [
                solve(each, config.gate or USUAL_GATE, config.gate_patience) for each in posed
            ]
        levels, fitted = _levels(solutions, config.model), dict(table)
        if not config.model and "R" not in free and "R" in lacking:
            free = [*free, "R"]  # Matrices need an R, even if no reading does.
        for key in free:
            as_std = STD_KEYS[key] in table
            fitted[STD_KEYS[key] if as_std else key] = _plain(levels[key] ** (0.5 if as_std else 1))
        KalmanConfig(**{key: fitted[key] for key in fitted.keys() - {"type"}}).bind(channels)
    except ConfigError:
        raise BadInput(TOO_EXTREME) from None
    return _Attempt(fitted, solutions)


def _levels(solutions: list[Solution], name: str | None) -> dict[str, Floats]:
    if name is None:
        model = solutions[0].problem.build(solutions[0].advised)
        return {"Q": _briefly(model.Q), "R": _briefly(model.R)}
    rows = np.array([solution.advised for solution in solutions])
    return {"Q": rows[:, -1 - NAMED[name].driven : -1].squeeze(), "R": rows[:, -1].squeeze()}


def _choose(block: Block, table: Table, channels: Names) -> _Attempt | None:
    """The named model with the best Bayesian information criterion, if any can be fitted."""
    ends = [channel.lower().rpartition(".")[2] for channel in channels]
    if len(ends) == 2 and ends[0] in LATITUDES and ends[1] in LONGITUDES and "wrap" not in table:
        with suppress(BadInput):
            return _fit(block, table | {"model": "gps"}, channels)
    attempts = []
    for name in NAMED:
        if name != "gps":
            with suppress(BadInput):
                attempts.append(_fit(block, table | {"model": name}, channels))
    if not attempts:
        return None
    named = [NAMED[attempt.table["model"]] for attempt in attempts]
    sizes = np.array([model.driven + len(model.suffixes) for model in named])
    scores = np.zeros(len(attempts))
    for rivals in zip(*(attempt.solutions for attempt in attempts), strict=True):
        logliks, count = _compared(rivals)
        scores += logliks - sizes * math.log(max(count, FEW)) / 2
    return attempts[int(np.nan_to_num(scores, nan=-math.inf).argmax())]


def _compared(rivals: Sequence[Solution]) -> tuple[Floats, int]:
    """Log-likelihoods of one field, over the samples that every model kept and could predict."""
    terms = np.full((len(rivals), len(rivals[0].came)), math.nan)
    for row, solution in zip(terms, rivals, strict=True):
        reports = solution.filtered().reports
        own = np.diff(reports["loglik"], prepend=0.0)
        row[solution.came] = np.where(reports["count"] > 0, own, math.nan)
    shared = ~np.isnan(terms).any(axis=0)
    return terms[:, shared].sum(axis=1), int(shared.sum())


def _briefly(covariance: Floats) -> Floats:
    """A diagonal matrix as its diagonal, and a 1×1 matrix as a number."""
    diagonal = np.diag(covariance)
    return diagonal.squeeze() if np.array_equal(covariance, np.diag(diagonal)) else covariance


def _plain(levels: Floats) -> Any:
    """As short decimals, unless rounding might make a covariance indefinite."""
    square = levels.ndim == 2 and np.array_equal(levels, levels.T)
    if square and not matrices.is_definite(levels, margin=1e-3):
        return levels.tolist()
    return np.vectorize(lambda level: float(f"{level:.{DIGITS}g}"))(levels).tolist()
