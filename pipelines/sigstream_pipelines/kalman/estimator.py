"""One stream's `kalman` stage: a tracker's results as messages, signals and metrics."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import inf, isnan, sqrt

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.kalman import gps
from sigstream_pipelines.kalman.kernels.layout import (
    DOUBTFUL,
    GATED,
    LATE,
    RESTARTED,
    Records,
)
from sigstream_pipelines.kalman.keys import BoundModel
from sigstream_pipelines.kalman.tracking.tracker import Tracker
from sigstream_pipelines.meter import Meter, Metric
from sigstream_pipelines.stage import Event, Output, Outputs, Stage, State

INNOVATION = Metric(
    "kalman_innovation_sigmas",
    "Root mean square of a block's innovations, in standard deviations; near 1 if the model fits",
    "histogram",
    (0.1, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10),
)
COUNTERS = {
    GATED: Metric("kalman_gated_samples", "Samples with a value that the gate refused"),
    LATE: Metric(
        "kalman_late_samples", "Samples not used because they were older than the estimate"
    ),
    RESTARTED: Metric("kalman_restarts", "Changes of track, and fresh starts after an overflow"),
    DOUBTFUL: Metric(
        "kalman_doubtful_samples",
        "Samples of streams whose innovations have long been far from their claimed size",
    ),
}
ADVICE = "run `sigstream fit kalman` on a recording, and use the noise levels that it prints"


class Kalman(Stage):
    """`_told` is the worst alarm that the user has been warned of: 0, then −1, then 1."""

    __slots__ = ("_bound", "_meter", "_told", "_tracker")

    def __init__(self, bound: BoundModel, tracker: Tracker, meter: Meter) -> None:
        self._bound, self._tracker, self._meter, self._told = bound, tracker, meter, 0

    def process(self, block: Block) -> Output:
        """One sample has a way of its own, since NumPy's calls would cost more than the work."""
        bound, values, t, rate = self._bound, block.values, block.t, block.rate
        if len(t) != 1:
            signals, [events] = self._many(block, (len(t),))
            return Output(signals, events)
        rules = bound.rules
        batch = rules.single().batch
        if values.shape != bound.lone:
            batch = bound.batch(block)
        elif bound.on_earth:
            batch.t[...] = t
            gps.to_space(values, batch.y)
        else:
            batch.t[...], batch.y[...] = t, values
        self._tracker.follow(batch)
        if bound.direct:
            x, std, innovation = batch.x.copy(), batch.std.copy(), batch.innovation.copy()
        else:
            x, std, innovation = bound.results(batch)
        loglik, count, squares, flags, _ = batch.reports.item()
        fields = {"t": t, "names": bound.names, "x": x, "std": std, "loglik": loglik}
        if rules.gate < inf:
            fields["gated"] = [False]
        if count and squares < inf:
            self._meter.record(INNOVATION, sqrt(squares / (count * rules.freedom)))
        events = [Event("estimate", fields)]
        if flags:
            self._mark([events], batch.reports, (1,))
        signals = {"kalman": Block(x, t, rate), "innovation": Block(innovation, t, rate)}
        return Output(signals, events)

    def process_each(self, block: Block, ends: Sequence[int]) -> Outputs:
        signals, events = self._many(block, ends)
        return Outputs({name: (signal, ends) for name, signal in signals.items()}, events)

    def _many(
        self, block: Block, ends: Sequence[int]
    ) -> tuple[dict[str, Block], list[list[Event]]]:
        """The signals, and each message's events."""
        rules, names, batch = self._bound.rules, self._bound.names, self._bound.batch(block)
        self._tracker.follow(batch)
        x, std, innovation = self._bound.results(batch)
        t, rate, reports = block.t, block.rate, batch.reports
        logliks, counts, squares = reports["loglik"], reports["count"], reports["squares"]
        stops = sorted(set(ends) - {0})  # Of the messages that have samples.
        parts: Iterable[tuple[Floats, Floats, Floats]]
        if len(stops) == len(t):
            parts = zip(t[:, np.newaxis], x[:, np.newaxis], std[:, np.newaxis], strict=True)
        else:
            parts = ((t[a:b], x[a:b], std[a:b]) for a, b in pairwise((0, *stops)))
            logliks, starts = logliks[np.subtract(stops, 1)], [0, *stops[:-1]]
            counts, squares = np.add.reduceat(counts, starts), np.add.reduceat(squares, starts)
        events = [
            [Event("estimate", {"t": ts, "names": names, "x": xs, "std": stds, "loglik": loglik})]
            for (ts, xs, stds), loglik in zip(parts, logliks.tolist(), strict=True)
        ]
        if rules.gate < inf:
            for [event] in events:
                event.fields["gated"] = [False] * len(event.fields["t"])
        if len(stops) < len(ends):
            rest = iter(events)
            events = [next(rest) if b > a else [] for a, b in pairwise((0, *ends))]
        sizes = [
            sqrt(square / (count * rules.freedom))
            for count, square in zip(counts.tolist(), squares.tolist(), strict=True)
            if count and square < inf
        ]
        self._meter.record_each(INNOVATION, sizes)
        if np.count_nonzero(reports["flags"]):
            self._mark(events, reports, ends)
        return {"kalman": Block(x, t, rate), "innovation": Block(innovation, t, rate)}, events

    def _mark(self, events: list[list[Event]], reports: Records, ends: Sequence[int]) -> None:
        """Count the samples that were out of the ordinary, and say so in their messages."""
        flags = reports["flags"].tolist()
        kinds = set(flags)
        for flag, metric in COUNTERS.items():
            if count := sum(flags.count(kind) for kind in kinds if kind & flag):
                self._meter.record(metric, count)
        for k in [k for k, flag in enumerate(flags) if flag & (GATED | LATE)]:
            message = bisect_right(ends, k)
            fields, key = events[message][0].fields, "late" if flags[k] & LATE else "gated"
            if key not in fields:
                fields[key] = [False] * len(fields["t"])
            fields[key][k - ends[message]] = True
        if self._told < 1 and any(kind & DOUBTFUL for kind in kinds):
            for k, alarm in enumerate(reports["alarm"].tolist()):
                if alarm and self._told < 1 and (alarm > 0 or not self._told):
                    events[bisect_right(ends, k)] += self._warning(alarm)

    def _warning(self, alarm: int) -> list[Event]:
        """Overconfidence is for subscribers to know; needless caution only for the operator."""
        bound, self._told = self._bound, 1 if alarm > 0 else -1
        name = "the fix" if bound.on_earth else bound.channels[abs(alarm) - 1]
        start = f"the innovations of {name} have long been far"
        if alarm > 0:
            return [
                Event.warning(
                    f"{start} larger than the model claims, so `std` is too small; {ADVICE}"
                )
            ]
        self._meter.warn(f"{start} smaller than the model claims, so `std` is too large; {ADVICE}")
        return []

    def save(self) -> State:
        saved = self._tracker.save()
        if self._told:
            saved["told"] = self._told
        return saved

    def restore(self, state: State) -> None:
        self._tracker.restore(state)
        self._told = state.get("told", 0)

    def glance(self) -> dict[str, float]:
        x, std = self._bound.published(*(np.array([row]) for row in self._tracker.latest()))
        shown = {} if isnan(x[0, 0]) else {"x": float(x[0, 0]), "std": float(std[0, 0])}
        return shown | {"doubtful": 1.0} if self._tracker.track.fields["alarm"].any() else shown
