"""Sorts specimens into kinds, each of which one pipeline can read."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from sigstream.messages.mistakes import names_a_device
from sigstream.messages.paths import label
from sigstream.survey import words
from sigstream.survey.devices import DEVICES, matches
from sigstream.survey.specimen import Specimen

# Keys by which one topic carries several kinds of message.
_TYPE_KEYS = ("_type", "method", "measurement", "model", "type")


@dataclass
class Kind:
    """`input` is None in a recording. `where` keeps other kinds out."""

    specimens: list[Specimen]
    input: str | None
    where: dict[str, Any]


def measured(specimen: Specimen) -> list[str]:
    """The paths that hold numbers and may be measurements, the likeliest to be wanted first."""
    paths = [
        path
        for path in specimen.values
        if not (words.is_time(path) or names_a_device(path)) and specimen.numbers(path)
    ]
    # A reading of temperature may well be called `t` or `T`, if it is all there is.
    paths = paths or [p for p in specimen.values if p.lower() == "t" and specimen.numbers(p)]
    return sorted(paths, key=lambda path: _order(path, specimen.values[path]))


def is_switch(value: Any) -> bool:
    return type(value) is bool or (type(value) is str and value.strip().isalpha())


def _order(path: str, value: Any) -> tuple[bool, bool, bool, int]:
    rank = words.rank(path)
    return words.is_housekeeping(path), is_switch(value), rank is None, rank or 0


def sort_into_kinds(found: list[Specimen], topic_filter: str | None) -> list[Kind]:
    """The largest first. Messages of one type on one topic always stay together."""
    sources: dict[Hashable, list[Specimen]] = {}
    for each in found:
        sources.setdefault((each.topic, each.payload, each.records, _type(each)), []).append(each)
    leads = {key: _lead(group) for key, group in sources.items()}
    # Switches and housekeeping get a pipeline only if there is nothing else.
    best = min(lead[0] for lead in leads.values())
    families: dict[Hashable, list[Specimen]] = {}
    for key, group in sources.items():
        (grade, lead), first = leads[key], group[0]
        if grade == best:
            quantity = words.quantity_in(first.topic) if lead == "value" else None
            levels = first.topic.split("/")
            shape = (first.payload, first.records, len(levels), quantity, _pattern(first.topic))
            families.setdefault((lead, *shape), []).extend(group)
    kinds = [kind for group in families.values() for kind in _kinds(group, found, topic_filter)]
    return sorted(kinds, key=lambda kind: -len(kind.specimens))


def _type(specimen: Specimen) -> tuple[str, str] | None:
    """Telegraf's JSON says `name` for what its line protocol calls the measurement."""
    values = specimen.values
    telegraf = any(path.startswith("fields.") for path in values)
    for key in ("name",) if telegraf else _TYPE_KEYS:
        if type(values.get(key)) is str and (text := label(values[key])):
            return key, text
    return None


def _lead(group: list[Specimen]) -> tuple[int, str]:
    """The group's chief measurement, after its grade: 0 for a real one, and 2 if there is none."""
    if group[0].sounds:
        return 0, "sound"
    firsts = Counter(
        (_order(paths[0], each.values[paths[0]]), paths[0])
        for each in group[:1000]
        if (paths := measured(each))
    )
    if not firsts:
        return 2, ""
    (housekeeping, switch, *_), lead = min(firsts)
    if lead == "value":  # A bare number's name is in its topic.
        housekeeping = words.is_housekeeping(words.quantity_in(group[0].topic) or _leaf(group[0]))
    return int(housekeeping or switch), lead


def _leaf(specimen: Specimen) -> str:
    return specimen.topic.removesuffix("/state").rpartition("/")[2]


def _pattern(topic: str) -> str | None:
    return next((each.input for each in DEVICES if topic and matches(each.input, topic)), None)


def _kinds(group: list[Specimen], found: list[Specimen], given: str | None) -> Iterator[Kind]:
    """One kind under the widest filter that lets no other in, or else one for each topic."""
    types = {_type(each) for each in group}
    keys = {each and each[0] for each in types}
    where = {}
    if len(keys) == 1 and (key := keys.pop()):
        names = sorted(each[1] for each in types if each)
        where[key] = names[0] if len(names) == 1 else names
    if given is None:
        yield Kind(group, None, where)
        return
    topics = sorted({each.topic for each in group})
    others = {each.topic for each in found if not where or _type(each) in types} - {*topics}
    levels = zip(*(topic.split("/") for topic in topics), strict=True)
    spanning = "/".join(each[0] if len(set(each)) == 1 else "+" for each in levels)
    usual = _pattern(topics[0])
    for candidate in filter(None, (usual if "#" in given else given, spanning)):
        fits = all(matches(candidate, topic) for topic in topics)
        if fits and not any(matches(candidate, topic) for topic in others):
            yield Kind(group, _within(candidate, given), where)
            return
    for topic in topics:
        yield Kind([each for each in group if each.topic == topic], topic, where)


def _within(topic_filter: str, given: str) -> str:
    """The filter, with the levels that the user spelt out kept as they were."""
    levels = topic_filter.split("/")
    if "#" in levels:
        return given if len(given) > len(topic_filter) else topic_filter
    for index, level in enumerate(given.split("/")[: len(levels)]):
        if level not in ("+", "#"):
            levels[index] = level
    return "/".join(levels)
