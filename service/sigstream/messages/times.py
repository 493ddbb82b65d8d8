"""The ways in which devices and spreadsheets write times."""

import re
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sigstream.config.reading import DateOrder
from sigstream.messages.refusal import BadMessage, quote

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# With no unit given, a number is in the first unit in which it is fewer seconds than this. Each
# unit then covers the years 1973 to 5138, and seconds also everything before.
MOST_SECONDS = 1e11

_EPOCH = datetime(1970, 1, 1)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = [
    re.compile(pattern + r"(?:,?[ T]+(?P<clock>.*))?", re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        rf"{_WEEKDAY}(?P<day>\d\d?)[ -]{_MONTH}[ -](?P<year>\d{{4}})",
        rf"{_WEEKDAY}{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
        r"(?P<first>\d\d?)[/-](?P<second>\d\d?)[/-](?P<year>\d{4})",
    )
]
_EITHER_WAY = _DATES[-1]
_CLOCK = re.compile(r"(\d\d?)(:[\d:.,]+)\s?(?:([AP])M)?(.*)", re.ASCII | re.IGNORECASE)
_DIGITS_ONLY = re.compile(
    r"((?:19[7-9]|20\d)\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:([01]\d|2[0-3])([0-5]\d)(?:([0-5]\d)(?:\.?(\d{3})|\.(\d+))?)?)?",
    re.ASCII,
)
# 20250301081500 is a date even as a bare number: in milliseconds it would be in the year 2611.
_FOURTEEN_DIGIT_YEARS = (1970e10, 2100e10)

# When clocks go back, local time falls by an hour less the time between two readings. A smaller
# fall than this is taken for readings out of order, and a smaller error in their pace for jitter.
_SLACK_S = 120.0


class Habits(NamedTuple):
    """What a stream's times so far tell about its next.

    date_order: as a date such as 13/03/2025 has shown.
    counts: its digits are a count, even where they happen to spell a date.
    latest, step: the last local time, and how long after the one before it came, in seconds.
    """

    date_order: DateOrder | None = None
    counts: bool = False
    latest: float | None = None
    step: float = 0.0


NO_HABITS = Habits()


def zone_named(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)


def seconds(value: Any, field: str, unit: str = "auto", zone: tzinfo = UTC) -> float:
    """Seconds since 1970, from a time that stands alone."""
    return read_time(value, field, unit, zone, NO_HABITS)[0]


def read_time(
    value: Any, field: str, unit: str, zone: tzinfo, habits: Habits
) -> tuple[float, Habits]:
    """Seconds since 1970, from a number or from text, and the stream's habits after it."""
    if type(value) is str:
        text = value.strip()
        if ":" in text or not _NUMBER.fullmatch(text):
            return _from_date(text, field, zone, habits)
        if unit == "auto" and not habits.counts:
            if date := spelt_in_digits(text):
                return _from_date(date, field, zone, habits)
            habits = habits._replace(counts=True)
        # Nanoseconds have more digits than a double, so round once, after dividing.
        value = int(text) if text.isdigit() and len(text) < 30 else float(text)
    elif type(value) not in (float, int):
        raise BadMessage("time", f"{field}: {quote(value)} is not a time")
    if not abs(value) < 1e20:
        raise BadMessage("time", f"{field}: {quote(value)} is not a time")
    if unit != "auto":
        return value / PER_SECOND[unit], habits
    dated = _FOURTEEN_DIGIT_YEARS[0] <= value < _FOURTEEN_DIGIT_YEARS[1] and not habits.counts
    if dated:
        if date := spelt_in_digits(str(value)):
            return _from_date(date, field, zone, habits)
        habits = habits._replace(counts=True)
    per_second = 1
    while abs(value) >= MOST_SECONDS * per_second:
        per_second *= 1000
    return value / per_second, habits


def spelt_in_digits(text: str) -> str | None:
    """20250301, 202503010815 or 20250301081500 in ISO 8601, if it is a date."""
    if not (found := _DIGITS_ONLY.fullmatch(text)):
        return None
    year, month, day, hour, minute, second, *fractions = found.groups("")
    clock = f"{hour or '00'}:{minute or '00'}:{second or '00'}"
    return f"{year}-{month}-{day} {clock}.{''.join(fractions)}".rstrip(".")


def order_shown(text: str) -> DateOrder | None:
    """Which way round a date such as 13/03/2025 must be, if it can be only one."""
    if not (found := _EITHER_WAY.fullmatch(text)):
        return None
    first, second = int(found["first"]), int(found["second"])
    if min(first, second) <= 12 < max(first, second):
        return "day-first" if first > 12 else "month-first"
    return None


def is_either_way(text: str) -> bool:
    """Whether a date is written in the form that America and Europe read differently."""
    return _EITHER_WAY.fullmatch(text) is not None


def iso_date(text: str, order: DateOrder | None) -> str | None:
    """A date and time in ISO 8601. None if it is no date, or one that needs an `order`."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if found is None:
        return None
    if found.re is not _EITHER_WAY:
        day, month = found["day"], found["month"].lower()
    elif order is None and int(found["first"]) != int(found["second"]):
        return None
    else:
        day, month = found.group("first", "second")[:: 1 if order == "day-first" else -1]
    number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
    return f"{found['year']}-{number:02}-{int(day):02} {_iso_clock(found['clock'] or '')}".strip()


def _iso_clock(text: str) -> str:
    if not (found := _CLOCK.fullmatch(text)):
        return text
    hour, rest, half, zone = found.groups("")
    if half and int(hour) > 12:
        return text
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    return f"{hours:02}{rest}{zone.strip()}"


def _from_date(text: str, field: str, zone: tzinfo, habits: Habits) -> tuple[float, Habits]:
    try:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            if habits.date_order is None and (order := order_shown(text)):
                habits = habits._replace(date_order=order)
            iso = (iso_date(text, habits.date_order) or text).upper()
            moment = datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", iso))
        if moment.tzinfo:
            return moment.timestamp(), habits
        if zone is UTC:
            return (moment - _EPOCH).total_seconds(), habits
        return _local(moment, zone, habits)
    except (ValueError, OverflowError):
        raise BadMessage("time", f"{field}: {quote(text)} {_fault(text, habits)}") from None


def _fault(text: str, habits: Habits) -> str:
    if not is_either_way(text):
        return "is not a time; use a number or ISO 8601 (2024-03-31T12:00Z)"
    if habits.date_order:
        return f"is not a time with the {habits.date_order.replace('-', ' ')}; see `date_order`"
    return 'is not a time; use ISO 8601, or set date_order = "day-first" or "month-first"'


def _local(moment: datetime, zone: tzinfo, habits: Habits) -> tuple[float, Habits]:
    """In the hour that occurs twice, a time is in the second pass once the clock has gone back."""
    result = moment.replace(tzinfo=zone).timestamp()
    order, counts, latest, step = habits
    if latest is None:
        return result, Habits(order, counts, result)
    early = latest + step - result
    if max(early, latest - result) > _SLACK_S:
        repeat = moment.replace(tzinfo=zone, fold=1).timestamp() - result
        # An hourly reading shows no fall at all, but is due in the second pass.
        if repeat > 0 and (latest - result > _SLACK_S or abs(early - repeat) < _SLACK_S):
            result += repeat
    return result, Habits(order, counts, result, result - latest)
