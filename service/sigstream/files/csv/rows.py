"""Splits the lines of a CSV file into cells, so that a broken row spoils no other."""

import csv
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import dropwhile

from msgspec import Struct

from sigstream.files.text import Line, is_filler

_MOST_LINES_IN_A_ROW = 100


class Row(Struct, gc=False):
    """`cells` is None if the line was cut, or its quotes don't pair up."""

    line: Line
    cells: list[str] | None


def split_rows(lines: Iterable[Line], separator: str, header: int | None = None) -> Iterator[Row]:
    """The rows that hold something, or those below the line `header`. A cell may span lines."""
    rows = _split(lines, separator, sys.maxsize if header is None else header)
    return rows if header is None else dropwhile(lambda row: row.line.number <= header, rows)


def _split(lines: Iterable[Line], separator: str, header: int) -> Iterator[Row]:
    source = iter(lines)
    ahead: deque[Line] = deque()

    def texts(first: Line) -> Iterator[str]:
        yield first.text + "\n"
        for index in range(_MOST_LINES_IN_A_ROW):
            if index == len(ahead):
                if (following := next(source, None)) is None:
                    return
                ahead.append(following)
            yield ahead[index].text + "\n"

    while line := ahead.popleft() if ahead else next(source, None):
        cells: list[str] | None
        if (text := line.text)[:1].isalnum() and '"' not in text and not line.cut:  # The usual row.
            yield Row(line, text.split(separator))
            continue
        if line.cut:
            cells = None
        elif is_filler(line.text) and not (
            line.number <= header and _may_be_header(line.text, separator)
        ):
            continue
        elif '"' not in line.text:
            cells = line.text.split(separator)
        else:
            cells, used = _unquote(texts(line), line.text, separator)
            for _ in range(used - 1):
                ahead.popleft()
        # A lone "" is how pandas writes a missing value in a table of one column.
        if cells is None or any(map(str.strip, cells)) or line.text == '""':
            yield Row(line, cells)


def _may_be_header(text: str, separator: str) -> bool:
    """NumPy writes its header as a comment, and some exports call their first column `#`."""
    return text.startswith("#") and separator in text


def _unquote(texts: Iterator[str], first: str, separator: str) -> tuple[list[str] | None, int]:
    """The cells of the row that `texts` begin with, and how many lines it takes."""
    try:
        if first.count('"') % 2 == 0:
            return next(csv.reader([first], delimiter=separator, skipinitialspace=True)), 1
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
        return next(reader), reader.line_num
    except csv.Error:
        return None, 1
