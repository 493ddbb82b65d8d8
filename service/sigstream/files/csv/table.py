"""CSV files: finds the separator, the header and the decimal mark, then reads row by row."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

from sigstream.errors import UserError
from sigstream.files.csv.cells import Mark, decimal_mark, marks_that_fit, read_cell, tidy
from sigstream.files.csv.rows import Row, split_rows
from sigstream.files.record import Record, too_long
from sigstream.files.text import Line, is_filler
from sigstream.messages.refusal import BadMessage, quote
from sigstream_pipelines.errors import suggest

SEPARATORS = ",;\t|"

# The layout is judged from the start of the file, which keeps memory bounded and pipes readable.
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**18
_DEEPEST_HEADER = 50
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """`header` is the number of the line that has the `names`, or 0 if there is no such line."""

    separator: str
    header: int
    names: list[str]


def read_table(lines: Iterator[Line], name: str, wanted: Sequence[str]) -> Iterator[Record]:
    """A document for each row, with the `wanted` columns, or with all if none is.

    Raises `UserError` if a wanted column is absent.
    """
    sample = _sample(lines)
    layout = _find_layout(sample, wanted)
    columns = _find_columns(layout, name, wanted)
    marks = _decimal_marks(list(_body(iter(sample), layout)), layout, columns)
    fewest = max(columns.values()) + 1 if wanted else 1  # Cells that a row needs.
    for row, following in pairwise(chain(_body(chain(sample, lines), layout), [None])):
        assert row is not None
        if row.line.cut:
            yield too_long(row.line)
        elif problem := _problem(row, layout, fewest, last=following is None):
            yield Record(BadMessage("malformed", problem), row.line)
        else:
            cells = [*(row.cells or []), *[""] * len(layout.names)]
            document = {key: read_cell(cells[at], marks[key]) for key, at in columns.items()}
            yield Record(document, row.line)


def _sample(lines: Iterator[Line]) -> list[Line]:
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        size += len(line.text)
        if len(sample) == _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    return sample


def _body(lines: Iterator[Line], layout: Layout) -> Iterator[Row]:
    for row in split_rows(lines, layout.separator):
        if row.line.number > layout.header and (row.line.cut or not is_filler(row.line.text)):
            yield row


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _find_layout(sample: list[Line], wanted: Sequence[str]) -> Layout:
    """The header has the most wanted names, and then the most names over rows of its own width."""
    sought = set(map(_fold, wanted))
    best, best_score = Layout(",", 0, []), (0, 0.0)
    for separator in SEPARATORS:
        rows = [(line, cells) for line, cells in split_rows(sample, separator) if cells]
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


def _find_columns(layout: Layout, name: str, wanted: Sequence[str]) -> dict[str, int]:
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


def _decimal_marks(
    rows: list[Row], layout: Layout, columns: dict[str, int]
) -> dict[str, Mark | None]:
    """Each column's own evidence counts first, and then that of the whole table."""
    table = [row.cells for row in rows if row.cells]
    overall = decimal_mark(chain.from_iterable(table))
    marks = {}
    for key, at in columns.items():
        cells = [row[at] for row in table if at < len(row)]
        marks[key] = decimal_mark(cells) or _likely_mark(cells, overall, layout.separator)
    return marks


def _likely_mark(cells: list[str], overall: Mark | None, separator: str) -> Mark | None:
    """For a column that proves nothing by itself."""
    text = "".join(cells)
    if "," in text and "." in text:
        return None
    if "," not in text:
        # Between commas, a quoted 1,5 in another column is more likely a list than a number.
        return None if separator == "," else overall
    if separator == ";":  # It is what spreadsheets use where the comma is the decimal mark.
        return None if overall == "." else ","
    return overall


def _problem(row: Row, layout: Layout, fewest: int, last: bool) -> str | None:
    if row.cells is None:
        return "a quote is opened and not properly closed"
    count, width = len(row.cells), len(layout.names)
    if any(map(str.strip, row.cells[width:])):
        hint = "; a decimal comma needs quotes" if layout.separator == "," else ""
        return f"the row has {count} cells, but the header has {width}{hint}"
    if count < fewest:
        return f"the row is cut short: it has {count} of the header's {width} cells"
    if last and _TOTAL.fullmatch(row.cells[0].strip(" :")):
        return "this looks like a row of totals, so it was left out"
    return None
