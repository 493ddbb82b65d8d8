"""`--method auto`: the family whose sequential test errs least on held-out stretches.

Each recording is cut into quarters, and each quarter is weighed by a detector fitted to the other
three. The likeliest model is not the best detector: it spends itself on how the signal moves, which
the conditions may share, and neglects a plain difference of level.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.fitting.families import Table
from sigstream_pipelines.detection.fitting.recordings import Recordings, varying
from sigstream_pipelines.detection.fitting.tables import (
    MOST_WEIGHED,
    cautious_table,
    evidence,
    family_table,
    scaled,
)
from sigstream_pipelines.detection.fitting.trial import Trial, run_trial
from sigstream_pipelines.errors import BadInput

DEFAULT_INTERVAL = 1_000.0  # Samples between false changes, where the user has named none.

_FOLDS = 4
# Longer memories fit a machine's spectrum so closely that another load or speed upsets them.
_LAGS = (0, 1, 2, 4, 8, 16)
_MOST_WEIGHTS = 128  # In a row of an autoregression.
_STRETCHES = (25, 2_000)  # The shortest and longest turn that a condition takes, in samples.
_TIE, _TIE_AT_LEAST = 0.1, 0.002  # Errors within this share of the best, or this much, are as good.
_TURNS = (8, 2)  # In the shorter recording. A faint difference is given fewer and longer ones.
_CLEAR = 0.25  # An error at which the turns are long enough to rank the families.
_USELESS = 0.35  # An error that chance alone can give on short recordings. Guessing gives 0.5.


@dataclass(frozen=True)
class Family:
    method: str
    channels: tuple[int, ...] = ()
    lags: int = 0

    @property
    def size(self) -> int:
        """An autoregression's weights and scales."""
        return len(self.channels) ** 2 * (self.lags + 1)


@dataclass(frozen=True)
class Choice:
    """`trial` is None if no family did well on held-out stretches of `stretch` samples."""

    table: Table
    family: Family
    trial: Trial | None
    stretch: int
    interval: float


def choose(recordings: Recordings, interval: float | None = None, every: bool = True) -> Choice:
    """`interval` is in seconds. Without `every`, only autoregressions are tried."""
    samples = max(interval / recordings.dt, 2.0) if interval else DEFAULT_INTERVAL
    for turns in _TURNS:
        contest = _Contest(recordings, samples, turns)
        best = contest.best_autoregression()
        if best and contest.trials[best].error < _CLEAR:
            break
    if every:
        # With several channels the Zakai filter's models are linear, as autoregressions are.
        for method in ("zakai", "network")[recordings.h1.shape[1] > 1 :]:
            best = contest.challenge(best, Family(method))
    if best is None:
        if not every or not all(varying(values).all() for values in recordings[:2]):
            raise recordings.alike()
        # A difference too faint for such short stretches may still be real.
        table = cautious_table(recordings, "zakai")
        return Choice(table, Family("zakai"), None, contest.stretch, samples)
    table = family_table(recordings, best.method, best.channels, best.lags)
    trial = contest.trials[best]
    return Choice(scaled(table, trial.scale), best, trial, contest.stretch, samples)


class _Contest:
    def __init__(self, recordings: Recordings, interval: float, turns: int) -> None:
        self._recordings, self._interval = recordings, interval
        self._parts = [np.array_split(v[:MOST_WEIGHED], _FOLDS) for v in recordings[:2]]
        shorter = min(len(recordings.h1), len(recordings.h2))
        self.stretch = int(np.clip(shorter // turns, *_STRETCHES))
        self.trials: dict[Family, Trial] = {}
        self._evidence: dict[Family, list[list[Floats]]] = {}

    def best_autoregression(self) -> Family | None:
        """Of all channels, of each alone, and of the best few, gathered one at a time."""
        both = np.concatenate(self._recordings[:2])
        usable = tuple(np.flatnonzero(varying(both)).tolist())
        for channels in dict.fromkeys([*((channel,) for channel in usable), usable]):
            for lags in _LAGS:
                self._enter(channels, lags)
        grown = self._simplest_best([f for f in self.trials if len(f.channels) == 1])
        while grown is not None:
            wider = [tuple(sorted({*grown.channels, channel})) for channel in usable]
            entered = [self._enter(channels, grown.lags) for channels in wider]
            leader = self._simplest_best([grown, *filter(None, entered)])
            grown = None if leader == grown else leader
        best = self._simplest_best([*self.trials])
        return best if best and self.trials[best].error < _USELESS else None

    def challenge(self, holder: Family | None, family: Family) -> Family | None:
        """A slow family goes on to each further fold only while it is clearly ahead."""
        folds: list[list[Floats]] = []
        with suppress(BadInput):
            for fold in self._held_out(family):
                folds.append(fold)
                trial = self._trial(folds)
                rival = self._trial(self._evidence[holder][: len(folds)]).error if holder else 1
                if min(rival, _USELESS * (1 + _TIE)) <= _as_good_as(trial.error):
                    return holder
            self.trials[family], self._evidence[family] = trial, folds
            return family
        return holder

    def _enter(self, channels: tuple[int, ...], lags: int) -> Family | None:
        family = Family("autoregression", channels, lags)
        if family not in self.trials and channels and lags * len(channels) <= _MOST_WEIGHTS:
            with suppress(BadInput):
                self._evidence[family] = [*self._held_out(family)]
                self.trials[family] = self._trial(self._evidence[family])
        return family if family in self.trials else None

    def _simplest_best(self, families: list[Family]) -> Family | None:
        errors = {family: self.trials[family].error for family in families}
        bar = _as_good_as(min(errors.values(), default=0))
        tied = (family for family in families if errors[family] <= bar)
        return min(tied, key=lambda family: (family.size, errors[family]), default=None)

    def _held_out(self, family: Family) -> Iterator[list[Floats]]:
        """For each fold, the evidence in that part of each recording."""
        for fold in range(_FOLDS):
            h1, h2 = (np.concatenate(parts[:fold] + parts[fold + 1 :]) for parts in self._parts)
            taught = self._recordings._replace(h1=h1, h2=h2)
            table = family_table(taught, family.method, family.channels, family.lags)
            yield evidence(table, *(parts[fold] for parts in self._parts))

    def _trial(self, folds: list[list[Floats]]) -> Trial:
        h1, h2 = map(np.concatenate, zip(*folds, strict=True))
        return run_trial(h1, h2, self._interval, self.stretch)


def _as_good_as(error: float) -> float:
    return error * (1 + _TIE) + _TIE_AT_LEAST
