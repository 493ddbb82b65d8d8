"""What went into the service and what came out, and the summary of the two."""

import math
from array import array
from collections import Counter, deque
from typing import Any

import numpy as np

from sigstream.commands.terminal import counted
from sigstream.files.record import Record
from sigstream.messages.values import numbers
from sigstream_pipelines.block import FULL_SCALE, Floats

SPEAKING = "speaking"
LEARNING_S = 2.0  # The canceller starts knowing nothing of the room.

_CLEAR_OF_SPEECH = 20  # Messages on each side of the near end's words that ERLE leaves out.


class Scorecard:
    """Keeps a few numbers for each message sent. `truth` repeats, and is None for a recording."""

    def __init__(self, truth: list[bool] | None) -> None:
        self._truth = truth
        self.received: Counter[str] = Counter()
        self._message_s = 0.0
        self._awaited: deque[tuple[float, int]] = deque()  # When each was sent, and its length.
        self._unmatched: Floats = np.empty(0)
        self._mic_energy, self._cleaned_energy = array("d"), array("d")
        self._latency_s, self._reported_erle_db = array("d"), array("d")
        self._level_db = array("d")
        self._decisions: list[tuple[float, bool]] = []

    @property
    def seconds_sent(self) -> float:
        return len(self._mic_energy) * self._message_s

    @property
    def seconds_awaited(self) -> float:
        return len(self._awaited) * self._message_s

    def sent(self, record: Record, when: float) -> None:
        assert isinstance(record.content, dict)
        mic = _samples(record.content["mic"], record.content.get("dtype", "int16"))
        self._message_s = self._message_s or record.seconds
        self._mic_energy.append(float(mic @ mic))
        self._awaited.append((when, len(mic)))

    def heard(self, kind: str, message: dict[str, Any], when: float) -> None:
        self.received[kind] += 1
        if kind == "audio":
            self._heard_audio(message, when)
        elif kind == "estimate":
            self._level_db.extend(row[0] for row in message["x"] if row[0] is not None)
        elif kind == "decision":
            self._decisions.append((message["t"], message["decision"] == SPEAKING))

    def _heard_audio(self, message: dict[str, Any], when: float) -> None:
        cleaned = np.concatenate((self._unmatched, _samples(message["samples"], message["dtype"])))
        while self._awaited and len(cleaned) >= self._awaited[0][1]:
            sent, length = self._awaited.popleft()
            self._cleaned_energy.append(float(cleaned[:length] @ cleaned[:length]))
            self._latency_s.append(when - sent)
            cleaned = cleaned[length:]
        self._unmatched = cleaned
        if message["erle_db"] is not None:
            self._reported_erle_db.append(message["erle_db"])

    def summary(self) -> dict[str, str]:
        """A line for each heading."""
        return {
            "Audio": (
                f"{self.seconds_sent:.1f} s sent in {counted(len(self._mic_energy), 'message')};"
                f" {len(self._cleaned_energy) * self._message_s:.1f} s came back cleaned"
            ),
            "ERLE": self._erle(),
            "Estimates": self._estimates(),
            "Decisions": self._verdicts(),
            "Latency": self._latency(),
        }

    def _erle(self) -> str:
        if self._truth is None:
            if not self._reported_erle_db:
                return "none reported"
            return (
                f"{np.median(self._reported_erle_db):.1f} dB, the median of the service's reports"
            )
        count = len(self._cleaned_energy)
        near = np.convolve(self._truth, np.ones(2 * _CLEAR_OF_SPEECH + 1), "same") > 0
        alone = ~np.resize(near, count) & (np.arange(count) * self._message_s >= LEARNING_S)
        if not alone.any():
            return f"not measured: the first {LEARNING_S:g} s are for learning the room"
        mic = np.array(self._mic_energy)[:count][alone].sum()
        cleaned = np.array(self._cleaned_energy)[alone].sum()
        return (
            f"{10 * math.log10(mic / cleaned) if cleaned else math.inf:.1f} dB while only the"
            f" loudspeaker plays, after {LEARNING_S:g} s of learning"
        )

    def _estimates(self) -> str:
        if not self._level_db:
            return "none"
        low, high = np.percentile(self._level_db, [5, 95])
        return (
            f"{len(self._level_db):,} of the cleaned audio's level,"
            f" mostly between {low:.0f} and {high:.0f} dB of full scale"
        )

    def _verdicts(self) -> str:
        total, speaking = len(self._decisions), sum(said for _, said in self._decisions)
        text = f"{speaking:,} speaking, {total - speaking:,} quiet"
        if self._truth is None or not total:
            return text
        truth = np.resize(self._truth, len(self._mic_energy))
        right, start = 0, 0
        for t, said in self._decisions:
            # A decision rests on the time since the one before.
            stop = round(t / self._message_s) + 1
            right += (truth[start:stop].mean() >= 0.5) == said
            start = stop
        return f"{text}; {right / total:.0%} agree with the simulated truth"

    def _latency(self) -> str:
        if not self._latency_s:
            return "not measured"
        median, high = 1000 * np.percentile(self._latency_s, [50, 99])
        return (
            f"{median:.0f} ms median, {high:.0f} ms at the 99th percentile,"
            " from sending a message to having it back cleaned"
        )


def _samples(raw: bytes, dtype: str) -> Floats:
    return np.nan_to_num(numbers(raw, "audio", dtype)) / FULL_SCALE[dtype]
