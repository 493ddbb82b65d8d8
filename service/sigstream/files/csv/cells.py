"""The ways in which spreadsheets write numbers and dates."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from sigstream.messages.values import MISSING

Mark = Literal[".", ","]
Cell = int | float | str | None

_NOT_AVAILABLE = MISSING | {"na", "n/a", "#n/a"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LONGEST_NUMBER = 400


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBERS: dict[Mark, re.Pattern[str]] = {
    ".": _number_pattern(".", thousands=","),
    ",": _number_pattern(",", thousands="."),
}
# 01/02/2024 is left out: it is another day on each side of the Atlantic.
_DATES = [
    re.compile(pattern + r"(?P<clock>[ T].*)?", re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[/.](?P<month>\d\d?)[/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        rf"(?P<day>\d\d?)[ -](?P<month>{'|'.join(_MONTHS)})[a-z]*[ -](?P<year>\d{{4}})",
    )
]


def tidy(text: str) -> str:
    """A cell without padding, and with plain digits, spaces and minus signs."""
    if not text.isascii():
        text = "".join(map(_plain_character, text))
    return text.strip(" \t\0")


def _plain_character(character: str) -> str:
    # Normalising everything would turn 10² into 102.
    if unicodedata.east_asian_width(character) == "F" or character.isspace():
        return unicodedata.normalize("NFKC", character)
    return "-" if character == "−" else character


def marks_that_fit(text: str) -> list[Mark]:
    """The decimal marks with which a tidy cell is a number: both for 12, and for 1,234."""
    if len(text) > _LONGEST_NUMBER:
        return []
    return [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]


def decimal_mark(cells: Iterable[str]) -> Mark | None:
    """The mark that these cells prove to be in use, if they agree on one.

    One mistyped 1,5 among many like 1.234 is no proof that those are thousands.
    """
    fits = [(text, marks_that_fit(text)) for text in map(tidy, cells)]
    proofs = [marks[0] for _, marks in fits if len(marks) == 1]
    if len(set(proofs)) != 1:
        return None
    other = "." if proofs[0] == "," else ","
    at_stake = sum(len(marks) == 2 and other in text for text, marks in fits)
    return proofs[0] if at_stake <= 2 * len(proofs) else None


def read_cell(cell: str, mark: Mark | None) -> Cell:
    """A number, None if it is missing, an ISO 8601 date, or else the text.

    `mark` settles 1.234 and 1,234. Without it, the first is a fraction and the second stays text.
    """
    text = tidy(cell)
    if marks := marks_that_fit(text):
        if len(marks) == 2 and mark is None and "," in text:
            return text
        return _number(text, marks[0] if len(marks) == 1 else mark or ".")
    if text.lower() in _NOT_AVAILABLE:
        return None
    return _iso_date(text) or cell.strip()


def _number(text: str, mark: Mark) -> int | float | str:
    plain = re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", ".")
    if len(plain) < 21 and plain.lstrip("+-").isdigit():
        return int(plain)  # Times in nanoseconds have more digits than a double.
    return value if math.isfinite(value := float(plain)) else plain


def _iso_date(text: str) -> str | None:
    for pattern in _DATES:
        if found := pattern.fullmatch(text):
            month = found["month"].lower()
            number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
            clock = re.sub(r"^[ T](\d:)", r" 0\1", found["clock"] or "")
            return f"{found['year']}-{number:02}-{int(found['day']):02}{clock}"
    return None
