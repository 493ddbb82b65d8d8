"""The ways in which spreadsheets write numbers and dates."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Literal

import msgspec

from sigstream.config.reading import DateOrder
from sigstream.messages.times import iso_date, order_shown
from sigstream.messages.values import MISSING, UNIT

Mark = Literal[".", ","]
Cell = int | float | str | None

_LONGEST_NUMBER = 400
_LONGEST_PLAIN = 20  # Longer whole numbers are read as fractions.


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBERS: dict[Mark, re.Pattern[str]] = {
    ".": _number_pattern(".", thousands=","),
    ",": _number_pattern(",", thousands="."),
}
_PLAIN = re.compile(r"-?\d{1,19}(\.\d{1,30})?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:[\d:.+Z-]*)?", re.ASCII)
_WITH_UNIT = re.compile(rf"([+-]?[0-9][0-9.,'’ ]{{0,40}}(?<=[0-9]))\s?({UNIT})")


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
    texts = (
        found[1] if (found := _WITH_UNIT.fullmatch(text)) else text for text in map(tidy, cells)
    )
    fits = [(text, marks_that_fit(text)) for text in texts]
    proofs = [marks[0] for _, marks in fits if len(marks) == 1]
    if len(set(proofs)) != 1:
        return None
    other = "." if proofs[0] == "," else ","
    at_stake = sum(len(marks) == 2 and other in text for text, marks in fits)
    return proofs[0] if at_stake <= 2 * len(proofs) else None


def read_cell(cell: str, mark: Mark | None, order: DateOrder | None = None) -> Cell:
    """A number, None if it is missing, an ISO 8601 date, or else the text.

    `mark` settles 1.234 and 1,234. Without it, the first is a fraction and the second stays text.
    `order` settles 01/02/2024, which otherwise stays as it is.
    """
    if _ISO_DATE.fullmatch(cell):
        return cell
    text = tidy(cell)
    if (number := _as_number(text, mark)) is not None:
        return number
    if text.lower() in MISSING:
        return None
    if order_shown(text) in (None, order) and (date := iso_date(text, order)):
        return date
    if (found := _WITH_UNIT.fullmatch(text)) and re.search("[.,'’ ]", found[1]):
        number = _as_number(found[1], mark)
        return cell.strip() if number is None else f"{number} {found[2]}"
    return cell.strip()


def cell_reader(mark: Mark | None, order: DateOrder | None) -> Callable[[str], Cell]:
    """`read_cell` for one column, with a short cut for numbers that JSON would write alike."""
    decoder = msgspec.json.Decoder(int if mark == "," else int | float)
    as_json: Callable[[str], Cell] = decoder.decode

    def read(cell: str) -> Cell:
        if len(cell) <= _LONGEST_PLAIN or ("." in cell and len(cell) <= _LONGEST_NUMBER):
            try:
                return as_json(cell)
            except msgspec.DecodeError:
                pass
        return read_cell(cell, mark, order)

    return read


def read_name(cell: str) -> Cell:
    """A cell that names something. 007 and 1e5 are no numbers there, and NA is not missing."""
    text = tidy(cell)
    if (plain := _PLAIN.fullmatch(text)) and str(
        number := (float if plain[1] else int)(text)
    ) == text:
        return number
    return text or None


def _as_number(text: str, mark: Mark | None) -> Cell:
    if not (marks := marks_that_fit(text)):
        return None
    if len(marks) == 2 and mark is None and "," in text:
        return text
    return _number(text, marks[0] if len(marks) == 1 else mark or ".")


def _number(text: str, mark: Mark) -> int | float | str:
    plain = re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", ".")
    if len(plain) < 21 and plain.lstrip("+-").isdigit():
        return int(plain)  # Times in nanoseconds have more digits than a double.
    return value if math.isfinite(value := float(plain)) else plain
