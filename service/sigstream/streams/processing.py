"""Takes a stream's readings through its stages, as many in one call as gives the same results."""

from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import cast

import numpy as np
from msgspec.structs import replace

from sigstream.messages.reading import Reading
from sigstream.messages.refusal import BadMessage
from sigstream.streams.route import Route
from sigstream.streams.safe_chain import SafeChain
from sigstream.streams.steps import Notice, Parcel, Relearn, Result, Silence, Source, Step
from sigstream.streams.timestamps import Timeline, stamp
from sigstream_pipelines import Block, Event, Metric, State

SAMPLES = Metric("samples", "Samples taken in.")
BACKWARD = Metric("backward_timestamps", "Timestamps earlier than the one before.")

_MOST_REPEATS = 10_000  # In one silence of a file, or one wild timestamp would never end.


class Processor:
    """A reading that is refused leaves the stages and the time as they were.

    In a `recorded` stream, silences are judged by the timestamps.
    """

    __slots__ = (
        *("_last", "_recorded", "_repeat_s", "_route", "_taken", "_timed", "_timeline"),
        *("_unfilled", "chain", "signal_seconds"),
    )

    def __init__(self, route: Route, state: State, recorded: bool = False) -> None:
        self._route, self._recorded = route, recorded
        self._timed = route.reader.timed or (route.settings.clock is not None and not recorded)
        self._timeline = Timeline(*state.get("clock", [route.settings.rate]))
        self._unfilled: int = state.get("unfilled", 0)  # Messages of audio lost or just refused.
        self._repeat_s = route.settings.repeat_s
        self._last = Parcel.restore(state["last"]) if state.get("last") else None  # To repeat.
        self._taken: int = state.get("taken", 0)  # Counted only for the token of `repeat_s`.
        self.chain = SafeChain(route, state.get("chain"))
        self.signal_seconds = 0.0  # How much signal has been taken in, where the rate is known.

    def run(self, steps: Sequence[Step]) -> list[Result]:
        results: list[Result] = []
        if len(steps) == 1:
            self._do(steps[0], results)
            return results
        for likeness, group in groupby(steps, self._likeness):
            alike = list(group)
            together = likeness is not None and len(alike) > 1 and not self._unfilled
            if not (together and self._take_together(cast(list[Parcel], alike), results)):
                for step in alike:
                    self._do(step, results)
        return results

    def flush(self, source: Source) -> list[Result]:
        """The input has ended: finish part windows. Raises `BadMessage` if a stage fails."""
        return [(Notice(source, event), [event]) for event in self.chain.flush()]

    def waits(self) -> dict[bytes, float]:
        return {b"repeat %d" % self._taken: self._repeat_s} if self._last and self._repeat_s else {}

    def save(self) -> State:
        state: State = {"clock": self._timeline, "chain": self.chain.save()}
        if self._unfilled:
            state["unfilled"] = self._unfilled
        if self._repeat_s:
            state |= {"last": self._last and self._last.save(), "taken": self._taken}
        return state

    def _likeness(self, step: Step) -> object:
        """Equal for readings that get the same times laid end to end as alone. None for others."""
        if type(step) is not Parcel or self._repeat_s or (step.lost and self._route.audio):
            return None
        reading = step.reading
        lone = type(reading.samples) is list
        rows = 1 if lone else len(reading.samples)
        if not rows or (self._timed and len(reading.times) != rows):
            return None
        return lone, reading.rate, reading.dtype

    def _do(self, step: Step, results: list[Result]) -> None:
        if type(step) is Parcel:
            if self._repeat_s and self._recorded and step.reading.times:
                self._repeat_until(step.reading.times[0], self._repeat_s, results)
            self._take(step, results)
        elif isinstance(step, Notice):
            results.append((step, [step.event]))
        elif isinstance(step, Silence) and step.token in self.waits():
            self._repeat(results)
        elif isinstance(step, Relearn):
            try:
                self.chain.relearn()
            except BadMessage as refusal:
                self._do(Notice.refusing(step.source, refusal), results)

    def _take_together(self, parcels: list[Parcel], results: list[Result]) -> bool:
        """False if any is refused, and then nothing has changed."""
        parts = [parcel.reading.samples for parcel in parcels]
        times = [moment for parcel in parcels for moment in parcel.reading.times]
        lone = type(parts[0]) is list
        values = np.array(parts, np.float64) if lone else np.concatenate(parts)
        ends = range(1, len(parts) + 1) if lone else list(accumulate(map(len, parts)))
        first = parcels[0].reading
        whole = Reading(values, times, first.rate, first.dtype, None)
        timeline, block = stamp(self._timeline, whole, 0, self._timed)
        if (events := self.chain.process_each(block, ends)) is None:
            return False
        self._advance(timeline, block, len(values), times)
        results += zip(parcels, events, strict=True)
        return True

    def _take(self, parcel: Parcel, results: list[Result]) -> None:
        reading = parcel.reading
        rows = 1 if type(reading.samples) is list else len(reading.samples)
        # Lost audio is filled in, a message's length for each, so that what follows stays in step.
        counted = self._route.audio and reading.seq is not None
        lost = parcel.lost + self._unfilled if counted else 0
        if rows > 1 and self._route.settings.clock and not (reading.rate or self._timeline.rate):
            reading.times = reading.times[:1] * rows  # They all arrived at once.
        try:
            timeline, block = stamp(self._timeline, reading, lost * rows, self._timed)
            events = self.chain.process(block) if len(block.t) else []
        except BadMessage as refusal:
            if counted and self._timeline.samples:
                self._unfilled = min(lost + 1, 2**62)
            self._do(Notice.refusing(parcel.source, refusal), results)
            return
        if counted:
            self._unfilled = 0
        self._advance(timeline, block, rows, reading.times)
        results.append((parcel, events))
        if self._repeat_s and len(block):
            self._remember(parcel)

    def _advance(self, timeline: Timeline, block: Block, samples: int, times: list[float]) -> None:
        meter, before = self._route.meter, self._timeline.latest
        meter.record(SAMPLES, samples)
        for moment in times:
            if before is not None and moment < before:
                meter.record(BACKWARD)
            before = moment
        if timeline.rate:
            self.signal_seconds += len(block.t) / timeline.rate
        self._timeline = timeline

    def _remember(self, parcel: Parcel) -> None:
        """A sensor that says it has no reading is not repeated."""
        values = parcel.reading.values[-1:].copy()
        self._taken += 1
        self._last = None
        if not np.isnan(values).all():
            reading = replace(parcel.reading, samples=values, times=[], seq=None)
            self._last = Parcel(parcel.source, reading, parcel.format)

    def _repeat(self, results: list[Result]) -> None:
        last, self._last = self._last, None  # It comes back unless the stages refuse it.
        if last and self._repeat_s:
            if self._timed and self._timeline.latest is not None:
                last.reading.times = [self._timeline.latest + self._repeat_s]
            self._take(last, results)

    def _repeat_until(self, moment: float, repeat_s: float, results: list[Result]) -> None:
        for _ in range(_MOST_REPEATS):
            if self._last is None or (self._timeline.latest or 0.0) + repeat_s >= moment:
                return
            self._repeat(results)
        if self._last:
            warning = (
                f"a silence is longer than {_MOST_REPEATS:,} times repeat_s; the rest is skipped"
            )
            self._do(Notice(self._last.source, Event.warning(warning)), results)
