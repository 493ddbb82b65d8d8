"""CSV files: judges how each column is written, then reads row by row."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from sigstream.config.reading import DateOrder
from sigstream.files.csv.cells import (
    Cell,
    Mark,
    cell_reader,
    decimal_mark,
    read_cell,
    read_name,
    tidy,
)
from sigstream.files.csv.layout import Layout, find_columns, find_layout
from sigstream.files.csv.rows import Row, split_rows
from sigstream.files.order import backward, runs_backward, warn_of_order
from sigstream.files.record import Record, Source, too_long
from sigstream.files.text import Line, open_binary, read_lines
from sigstream.messages.mistakes import names_a_device, take_turns
from sigstream.messages.refusal import BadMessage
from sigstream.messages.times import is_either_way, iso_date, order_shown, spelt_in_digits

CellReader = Callable[[str], Cell]

# The layout is judged from the start of the file, which keeps memory bounded and pipes readable.
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**18
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|mean", re.IGNORECASE)
_TIME_COLUMN = re.compile(r"(unix|epoch|date)?[ _]?(time|timestamp|ts|date)", re.IGNORECASE)


def read_table(lines: Iterator[Line], source: Source) -> Iterator[Record]:
    """A document for each row, oldest first, with the wanted columns or else with all.

    Raises `UserError` if a wanted column is absent.
    """
    sample = _sample(lines)
    layout = find_layout(sample, source.keys)
    columns = find_columns(layout, source.name, source.keys)
    fewest = max(columns.values()) + 1 if source.keys else 1  # Cells that a row needs.
    table = _Sample(layout, list(_body(iter(sample), layout)), source)
    if source.for_pipeline:
        columns |= table.device_columns(besides=columns.values())
    readers = [(key, at, table.reader(key, at)) for key, at in columns.items()]
    records = _records(_body(chain(sample, lines), layout), layout, readers, fewest)
    if not runs_backward(table.times(columns), source, fewest_steps=1):
        return records
    if source.path is None:
        warn_of_order(source)
        return records
    return backward(records)


def _records(
    rows: Iterator[Row], layout: Layout, readers: list[tuple[str, int, CellReader]], fewest: int
) -> Iterator[Record]:
    width, following = len(layout.names), next(rows, None)
    while row := following:
        following, cells = next(rows, None), row.cells
        if cells is None or len(cells) != width or following is None:
            if row.line.cut:
                yield too_long(row.line)
                continue
            if problem := _problem(row, layout, fewest, last=following is None):
                yield Record(BadMessage("malformed", problem), row.line)
                continue
            cells = [*(cells or []), *[""] * width]
        document = {}
        for key, at, read in readers:
            document[key] = read(cells[at])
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
    return split_rows(lines, layout.separator, layout.header)


class _Sample:
    """The first rows of a table, as evidence of how its columns are written."""

    def __init__(self, layout: Layout, rows: list[Row], source: Source) -> None:
        self._layout, self._source = layout, source
        self._rows = [row.cells for row in rows if row.cells]
        self._mark = decimal_mark(chain.from_iterable(self._rows))
        self._orders: dict[int, DateOrder | None] = {}

    def reader(self, key: str, at: int) -> CellReader:
        source, cells = self._source, self._cells(at)
        if key not in (*source.fields, source.time) and (key in source.keys or names_a_device(key)):
            return read_name
        dated = key == source.time and source.settings.time_unit == "auto"
        if dated and cells and all(map(spelt_in_digits, cells)):
            return lambda cell: spelt_in_digits(tidy(cell)) or read_cell(cell, None)
        # A column's own evidence counts first, and then that of the whole table.
        mark = decimal_mark(cells) or _likely_mark(cells, self._mark, self._layout.separator)
        return cell_reader(mark, self._date_order(at))

    def device_columns(self, besides: Iterable[int]) -> dict[str, int]:
        """Those that may tell devices apart, so that a stream can warn of blending them."""
        taken = set(besides)
        return {
            name: at
            for at, name in enumerate(self._layout.names)
            if name and at not in taken and (names_a_device(name) or take_turns(self._cells(at)))
        }

    def times(self, columns: dict[str, int]) -> list[Cell]:
        """From the pipeline's column, or else from the first that plainly holds times."""
        if key := self._source.time:
            return list(map(self.reader(key, columns[key]), self._cells(columns[key])))
        for at, name in enumerate(self._layout.names):
            cells = self._cells(at)
            if _TIME_COLUMN.fullmatch(name) or any(
                iso_date(cell, "day-first") for cell in cells[:3]
            ):
                return list(map(self.reader(name, at), cells))
        return []

    def _cells(self, at: int) -> list[str]:
        return [text for row in self._rows if at < len(row) and (text := tidy(row[at]))]

    def _date_order(self, at: int) -> DateOrder | None:
        cells, source = self._cells(at), self._source
        if source.settings.date_order or not any(map(is_either_way, cells)):
            return source.settings.date_order
        if at not in self._orders:
            shown = {order for cell in cells if (order := order_shown(cell))}
            self._orders[at] = None if len(shown) > 1 else shown.pop() if shown else self._seek(at)
        return self._orders[at]

    def _seek(self, at: int) -> DateOrder | None:
        """A day above 12 may be weeks of rows away, so look for it in the rest of the file."""
        if self._source.path is None:
            return None
        with open_binary(self._source.path) as file:
            for row in _body(read_lines(file, self._source.limits.payload_bytes), self._layout):
                if (
                    row.cells
                    and at < len(row.cells)
                    and (order := order_shown(tidy(row.cells[at])))
                ):
                    return order
        return None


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
