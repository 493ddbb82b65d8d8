"""What a fit left out, how sure its levels are, and whether its model describes the rest."""

import math

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.fit.certainty import errors
from sigstream_pipelines.kalman.fit.likelihood import NO_NOISE
from sigstream_pipelines.kalman.fit.robust import Solution, sizes
from sigstream_pipelines.kalman.fit.screen import SLIGHT
from sigstream_pipelines.kalman.kernels.layout import Batch

SHOWN = 5  # Samples that a note lists.
LAGS = 10
LJUNG_BOX_LIMIT = 29.6  # White noise passes this once in 1,000 times, at ten lags.
NOTABLE_CORRELATION = 0.15  # A long recording shows up smaller ones, which do no harm.
NOTABLE_RATIO = 1.4  # Of the innovations' size to the claimed one, either way.
VAGUE = 1.5  # Two standard errors, as a factor. Losing a few rows can move such a level by a fifth.
MANY_WILD = 0.1  # Of the values. Real bursts are then as likely as a faulty sensor.
FEWEST = 50  # Innovations from which to judge them.


def left_out(solution: Solution, values: Floats) -> list[str]:
    """`values` are the problem's fields as they were recorded."""
    name, screen, came = ", ".join(solution.problem.names), solution.screen, solution.came
    notes = []
    if wild := sorted(came[k] for k in np.flatnonzero(screen.wild.any(axis=1))):
        listed = [f"{_reading(values[k])} at sample {k + 1:,}" for k in wild]
        notes.append(
            f"{name}: left out {len(wild):,} of {len(came):,} samples as wild: {_some(listed)}"
        )
    if (still := np.logical_or.reduce(solution.problem.idle & ~screen.wild, axis=1)).any():
        rows = np.flatnonzero(~(np.isnan(solution.problem.y) | screen.wild).all(axis=1))
        firsts = [came[k] for k in rows[still[rows] & ~np.roll(still[rows], 1)]]
        listed = [f"{_reading(values[k])} from sample {k + 1:,}" for k in firsts]
        notes.append(
            f"{name}: left out {still.sum():,} of {len(came):,} samples as standing still:"
            f" {_some(listed)}"
        )
    if jumps := sorted({came[k] + 1 for starts in screen.jumps for k in starts}):
        notes.append(f"{name}: left out the jump at sample {_some([f'{k:,}' for k in jumps])}")
    if sharp := sorted(came[k] + 1 for k in np.flatnonzero(screen.weights < SLIGHT)):
        listed = [f"{k:,}" for k in sharp]
        notes.append(f"{name}: gave little weight to the sharp change at sample {_some(listed)}")
    if solution.late:
        notes.append(f"{name}: left out {solution.late:,} of {len(came):,} samples as late")
    if (longest := _longest_run(solution)) > solution.patience:
        notes.append(
            f"{name}: {longest:,} wild samples came in a row, and the gate may give way after"
            f" {solution.patience}; name an error code in `invalid`, or raise `gate_patience`"
        )
    if (share := screen.wild[solution.problem.telling].mean()) > MANY_WILD:
        notes.append(
            f"warning: {name}: {share:.0%} of the values seem wild; if they are real, these levels"
            " suit only the calm between them, so fit with a far larger `gate` in the config"
        )
    return notes


def vague(solution: Solution) -> list[str]:
    """The levels that rest on so little that another recording may give quite different ones."""
    problem, notes = solution.problem, []
    factors = np.exp(np.fmin(errors(problem, solution.screen, solution.advised), 10.0))
    kinds = {"process": slice(-problem.sensors), "measurement": slice(-problem.sensors, None)}
    for kind, part in kinds.items():
        start = f"{', '.join(problem.names)}: the {kind} noise"
        if (solution.advised > solution.variances)[part].any():
            notes.append(f"{start} is too small for this recording to show, and is set generously")
        elif (factor := factors[part].max()) > VAGUE:
            notes.append(
                f"{start} may be off by a factor of {factor:.1f}, as a standard deviation;"
                " a longer recording would narrow that"
            )
    return notes


def misfits(solution: Solution, advice: str) -> list[str]:
    """Warnings, if the innovations are not white or not of the size that the filter claims."""
    name, batch = ", ".join(solution.problem.names), solution.filtered()
    count = batch.reports["count"].sum() * batch.model.freedom
    if count < FEWEST:
        return [f"warning: {name}: {count:.0f} values give only rough noise levels; record more"]
    notes = []
    size, typical = math.sqrt(batch.reports["squares"].sum() / count), np.median(sizes(batch))
    if not 1 / NOTABLE_RATIO < size < NOTABLE_RATIO:
        notes.append(
            f"warning: {name}: the innovations are {size:.2g} times the size that the model claims;"
            " if the table holds a noise level, remove it to fit that too"
        )
    elif typical < size / NOTABLE_RATIO:
        notes.append(
            f"warning: {name}: most innovations are only {typical:.2g} times the size that the"
            " model claims, and a few are far larger, so `std` is right only on average"
        )
    problem = solution.problem
    vanished = problem.varied & (solution.variances < NO_NOISE * problem.guess)
    if vanished[-problem.sensors :].any():
        notes.append(
            f"warning: {name}: the readings show no noise of their own, as if the device smooths"
            " them, so `std` will be too small; set `measurement_std` to the sensor's accuracy"
        )
    correlation, lag = max(map(_correlation, _standardised(batch)), key=lambda pair: abs(pair[0]))
    if lag:
        notes.append(
            f"warning: {name}: the innovations are not white (correlation {correlation:.2f} at"
            f" lag {lag}), so the model misses something; {advice}"
        )
    return notes


def _standardised(batch: Batch) -> list[Floats]:
    """Each field's innovations as a column, or a fix's as three."""
    present = ~np.isnan(batch.y)  # A row has variances only for these.
    variances = np.take_along_axis(batch.variances, present.cumsum(axis=1) - 1, axis=1)
    with np.errstate(all="ignore"):
        z = batch.innovation / np.sqrt(variances)
    parts = [z] if batch.model.freedom < 1 else np.hsplit(z, z.shape[1])
    return [part[np.isfinite(part).all(axis=1)] for part in parts]


def _correlation(z: Floats) -> tuple[float, int]:
    """The strongest autocorrelation and its lag, or zeros if Ljung and Box's test finds none."""
    if len(z) < FEWEST or not z.any():
        return 0.0, 0
    lags = np.arange(1, LAGS + 1)
    found = np.array([np.vdot(z[lag:], z[:-lag]) for lag in lags]) / np.vdot(z, z)
    statistic = len(z) * (len(z) + 2) * np.sum(found**2 / (len(z) - lags))
    strongest = int(np.abs(found).argmax())
    notable = statistic > LJUNG_BOX_LIMIT and abs(found[strongest]) > NOTABLE_CORRELATION
    return (float(found[strongest]), strongest + 1) if notable else (0.0, 0)


def _longest_run(solution: Solution) -> int:
    """Of one field's wild values. A run that lasts to the end may be a real change."""
    fields = zip(solution.screen.wild.T, ~np.isnan(solution.problem.y.T), strict=True)
    good = [np.flatnonzero(~np.append(False, wild[present])) for wild, present in fields]
    return max(int(np.diff(rows).max(initial=1)) - 1 for rows in good)


def _reading(values: Floats) -> str:
    return " ".join(f"{value:g}" for value in values)


def _some(items: list[str]) -> str:
    more = f" and {len(items) - SHOWN:,} more" if len(items) > SHOWN else ""
    return ", ".join(items[:SHOWN]) + more
