"""Finds a CSV file's separator, its header, and the columns that are wanted."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from sigstream.errors import UserError
from sigstream.files.csv.cells import marks_that_fit, read_cell, tidy
from sigstream.files.csv.rows import split_rows
from sigstream.files.text import Line, is_filler
from sigstream.messages.refusal import quote
from sigstream_pipelines.errors import suggest

SEPARATORS = ",;\t|"

_DEEPEST_HEADER = 50


@dataclass(frozen=True)
class Layout:
    """`header` is the number of the line that has the `names`, or 0 if there is no such line."""

    separator: str
    header: int
    names: list[str]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def find_layout(sample: list[Line], wanted: Sequence[str]) -> Layout:
    """The header has the most wanted names, and then the most names over rows of its own width."""
    sought = set(map(_fold, wanted))
    best, best_score = Layout(",", 0, []), (0, 0.0)
    for separator in SEPARATORS:
        rows = [(row.line, row.cells) for row in split_rows(sample, separator) if row.cells]
        widths = [len(cells) for _, cells in rows]
        for index, (line, cells) in enumerate(rows[:_DEEPEST_HEADER]):
            names = [cell.strip() for cell in [cells[0].removeprefix("# "), *cells[1:]]]
            words = {name for name in names if re.match(r"\W*[^\W\d]", name)}
            found = len(sought & set(map(_fold, names)))
            agreeing = widths[index:].count(len(cells))
            score = (found, len(words) * agreeing)
            if score > best_score and (found or not _has_numbers(names)):
                best, best_score = Layout(separator, line.number, names), score
    if not best_score[0] and _is_bare_column(sample):
        return Layout(";", 0, [wanted[0] if wanted else "value"])
    return best


def _has_numbers(cells: list[str]) -> bool:
    return any(marks_that_fit(tidy(cell)) for cell in cells)


def _is_bare_column(sample: list[Line]) -> bool:
    """Whether the file starts straight off with one number a line. 1,5 could be two columns."""
    first = next((line.text for line in sample if not is_filler(line.text)), ",")
    return "," not in first and not isinstance(read_cell(first, "."), str)


def find_columns(layout: Layout, name: str, wanted: Sequence[str]) -> dict[str, int]:
    """The place in a row of each column that is to be read."""
    names = [column for column in layout.names if column]
    if not names:
        raise UserError(f"{name} has no header; put the columns' names on its first line")
    columns = {}
    for key in wanted or names:
        places = [at for at, column in enumerate(layout.names) if column == key]
        places = places or [at for at, col in enumerate(layout.names) if _fold(col) == _fold(key)]
        if len(places) > 1:
            raise UserError(f"{name} has {len(places)} columns named {quote(key)}; rename one")
        if not places:
            asker = " (the default of `fields`)" if key == "value" else ""
            raise UserError(f"{name} has no column {key!r}{asker}; {_hint(key, names)}")
        columns[key] = places[0]
    return columns


def _hint(key: str, names: list[str]) -> str:
    if any("\ufffd" in column for column in names) and not key.isascii():
        return "its header is not UTF-8 or UTF-16 text, so save it as UTF-8"
    return suggest(key, [column[:40] for column in names[:30]])
