"""Chooses the keys that say how a kind of message is read: fields, time and devices."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC
from itertools import pairwise
from typing import Any

from sigstream.messages import times
from sigstream.messages.mistakes import names_a_device
from sigstream.messages.paths import label
from sigstream.messages.refusal import BadMessage
from sigstream.survey import words
from sigstream.survey.kinds import is_switch, measured
from sigstream.survey.proposal import Table
from sigstream.survey.specimen import Specimen

MOST_FIELDS = 6
_LOOKED_AT = 2_000  # Specimens, spread evenly, by which keys are judged.
_RARE = 0.1  # The share of readings under which a key is not worth a field.
_ENOUGH = 10  # Readings, from which a constant or an ever-new value means something.


def spread(found: list[Specimen]) -> list[Specimen]:
    return found[:: max(1, len(found) // _LOOKED_AT)]


def choose_time(found: list[Specimen], table: Table) -> list[float] | None:
    """Set the keys about time, and give each specimen's, with NaN where it has none."""
    if found[0].payload not in ("auto", "cbor"):
        return [float("nan") if each.time is None else each.time for each in found]
    some = spread(found)
    paths = dict.fromkeys(path for each in some for path in each.values)
    named = sorted(filter(words.is_time, paths), key=lambda path: words.time_rank(path) or 0)
    dates = [p for p in paths if not any(e.numbers(p) for e in some) and "Start" not in p]
    for path in dict.fromkeys(named + dates):
        raw = [_first(each.values.get(path)) for each in found]
        keys = _time_keys(path, raw)
        seconds = _seconds(raw, keys)
        known = [moment for moment in seconds if moment == moment]
        forward = sum(b >= a for a, b in pairwise(known)) >= 0.75 * (len(known) - 1)
        stuck = len(known) >= _ENOUGH and len(set(known)) == 1
        # A lone `t` may be a temperature, and so must behave like a clock to be taken for one.
        if len(known) >= 0.9 * len(found) and not stuck and (forward or path.lower() != "t"):
            if path.lower() == "t" and all(measured(each) == [path] for each in some):
                continue
            table.set("time", path)
            for key, (value, reason) in keys.items():
                table.set(key, value, reason)
            return seconds
    return None


def _first(value: Any) -> Any:
    return value[0] if type(value) is list and value else value


def _time_keys(path: str, raw: list[Any]) -> dict[str, tuple[str, str]]:
    keys = {}
    texts = [value.strip() for value in raw if type(value) is str]
    unit = {"millis": "ms", "ms": "ms", "us": "us", "ns": "ns"}.get(words.words(path)[-1:][0])
    if unit:
        keys["time_unit"] = unit, "a guess, from the key's name"
    if texts and times.is_either_way(texts[0]):
        shown = next(filter(None, map(times.order_shown, texts)), None)
        keys["date_order"] = shown or "day-first", "" if shown else 'a guess; or "month-first"'
    if texts and _names_no_zone(texts[0], keys):
        keys["timezone"] = "UTC", "a guess: the times name no zone, so put the device's here"
    return keys


def _names_no_zone(text: str, keys: dict[str, tuple[str, str]]) -> bool:
    here, there = (_seconds([text], keys, zone)[0] for zone in (UTC, times.zone_named("Etc/GMT+1")))
    return abs(here - there) > 0


def _seconds(raw: list[Any], keys: dict[str, tuple[Any, str]], zone: Any = UTC) -> list[float]:
    unit = keys.get("time_unit", ("auto",))[0]
    habits = times.Habits(keys.get("date_order", (None,))[0])
    seconds, faults = [], 0
    for value in raw:
        try:
            seconds.append(times.read_time(value, "", unit, zone, habits)[0])
        except BadMessage:
            seconds.append(float("nan"))
            if (faults := faults + 1) > 0.1 * len(raw):
                return [float("nan")] * len(raw)
    return seconds


def choose_devices(found: list[Specimen], usual: Sequence[str]) -> list[str]:
    """The fewest keys that tell apart the devices on one topic, after those that are `usual`."""
    shared = [p for p in found[0].values if all(label(e.values.get(p)) for e in spread(found))]
    tagged = found[0].payload == "line-protocol"
    chosen = [path for path in usual if path in shared]

    def count(paths: list[str]) -> int:
        return len({stream_of(each, paths) for each in found})

    for path in shared:
        is_tag = path.startswith("tags.") or (tagged and type(found[0].values[path]) is str)
        if path in chosen or not (is_tag or names_a_device(path)):
            continue
        streams = count([*chosen, path])
        if streams > count(chosen) and not _numbers_messages(found, path, streams):
            chosen.append(path)
    return chosen


def stream_of(specimen: Specimen, keys: Sequence[str]) -> tuple[str | None, ...]:
    return specimen.topic, *(label(specimen.values.get(key)) for key in keys)


def _numbers_messages(found: list[Specimen], path: str, streams: int) -> bool:
    """Whether the key is new in each message, as a row's id is."""
    if streams < len(found):
        return False
    return len(found) >= _ENOUGH or (len(found) > 2 and _counts_up(found, path))


def _counts_up(found: list[Specimen], path: str) -> bool:
    counts = [number for each in found for number in each.numbers(path)]
    steps = [after - before for before, after in pairwise(counts)]
    return steps.count(1) >= 0.75 * len(steps) > 0


def choose_fields(found: list[Specimen], taken: Sequence[str]) -> tuple[list[str], list[str]]:
    """The fields to filter, and the other keys that hold numbers."""
    some = spread(found)
    seen: Counter[str] = Counter()
    for each in some:
        seen.update(path for path in measured(each) if path not in taken)
    example = {path: each.values[path] for each in some for path in seen if each.numbers(path)}
    paths = measured(found[0]._replace(values=example))
    on_battery = any("batt" in path.lower() for path in paths) and "power" not in paths

    def flaws(path: str) -> list[bool]:
        varies = len({number for each in some for number in each.numbers(path)}) > 1
        return [
            words.is_housekeeping(path) or (on_battery and path == "voltage"),
            is_switch(example[path]),
            seen[path] < _RARE * len(some),
            seen[path] >= _ENOUGH and not varies and words.rank(path) is None,
        ]

    graded = {path: flaws(path) for path in paths}
    best = min(graded.values(), default=[])
    fields = [path for path in paths if graded[path] == best][:MOST_FIELDS]
    return fields, [path for path in paths if path not in fields]


def has_own_envelope(streams: list[list[Specimen]], fields: list[str]) -> bool:
    """Whether `seq`, `rate`, `dtype` or `channels` mean something else to the device."""
    found = [each for stream in streams for each in stream[:_LOOKED_AT]]
    if found[0].payload not in ("auto", "cbor"):
        return False
    keys = {path for each in found for path in each.values} - {*fields}
    bursts = any(type(each.values.get(field)) is list for each in found for field in fields)
    if not bursts and keys & {"rate", "dtype", "channels"}:
        return True
    return "seq" in keys and not all(_counts_up(s, "seq") for s in streams if len(s) > 1)
