"""What the names of keys usually mean."""

import re


def words(path: str) -> list[str]:
    """The words of a key, however it joins them: `ENERGY.TotalStartTime` has four."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", path).lower())


# In the order in which a user is likely to want them.
_QUANTITIES = words(
    "temperature temp power apower value state humidity hum pressure level depth distance flow co2"
    " pm25 moisture illuminance lux weight speed wind vibration usage used load current voltage"
)
# About the device or its link, or a running total, which no filter improves.
_HOUSEKEEPING = frozenset(
    words(
        "linkquality lqi rssi snr freq freq1 freq2 mic mod protocol wifi battery batt bat bs"
        " uptime heap sleep seq bdseq sequence counter count fcnt version fw update id tid index"
        " type channel ch code mode total today yesterday period energy aenergy vac accuracy"
        " calibration precision timeout threshold behavior control properties dtype"
        " year month day hour minute"
    )
)
_TIMES = words("timestamp time tst ts datetime date t changed updated seen at utc epoch millis")
_ANGLES = frozenset(words("heading bearing course cog azimuth direction dir yaw"))


def rank(path: str) -> int | None:
    """The place of a well-known quantity among the others, or None."""
    found = words(path)
    # The name of a group, as in ENERGY.Voltage or temperature.tC, counts for less than the key's.
    own = words(re.sub(r"\.\d+$", "", path).rpartition(".")[2])
    for handicap, among in enumerate((own, found)):
        if places := [_QUANTITIES.index(word) for word in among if word in _QUANTITIES]:
            return min(places) + handicap * len(_QUANTITIES)
    return None


def quantity_in(topic: str) -> str | None:
    """The level of a topic that names what a bare number measures."""
    levels = [level for level in topic.split("/") if level not in ("state", "value")]
    return next((level for level in reversed(levels) if rank(level) is not None), None)


def is_housekeeping(path: str) -> bool:
    """Tasmota's group ENERGY holds the measurements, so only there does the word not count."""
    found = words(path.removeprefix("ENERGY."))
    return path == "rate" or path.startswith("tags.") or not _HOUSEKEEPING.isdisjoint(found)


def is_time(path: str) -> bool:
    return time_rank(path) is not None


def time_rank(path: str) -> int | None:
    """How surely a key names the reading's time: 0 is surest. None if it doesn't."""
    found = [word for word in words(path.rpartition(".")[2]) if word not in ("s", "ms", "us", "ns")]
    if not found or found[-1] not in _TIMES or {"start", "minute", "boot"} & {*found}:
        return None
    return _TIMES.index(found[-1]) + len(_TIMES) * (len(found) > 1)


def is_angle(path: str) -> bool:
    return not _ANGLES.isdisjoint(words(path))


def called(paths: list[str], *names: str) -> str | None:
    """The first path whose last key is one of these."""
    return next((p for p in paths if re.split(r"[./]", p)[-1].lower() in names), None)
