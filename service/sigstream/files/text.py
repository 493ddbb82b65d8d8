"""Text files, in whatever encoding they declare and with any kind of line end."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from msgspec import Struct

from sigstream.errors import UserError

LARGEST_WHOLE_FILE = 16 * 2**20

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKED = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


class Line(Struct, gc=False):
    """A line without its end. `cut` says that it was too long, and `text` is only its start."""

    number: int
    text: str
    cut: bool = False


def open_binary(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise UserError(f"can't read {path}: {error.strerror}") from None


def read_whole(file: io.BufferedReader, name: str) -> bytes:
    raw = file.read(LARGEST_WHOLE_FILE + 1)
    if len(raw) > LARGEST_WHOLE_FILE:
        raise UserError(f"{name} is over {LARGEST_WHOLE_FILE >> 20} MiB; is it the right file?")
    return raw


def read_text(path: Path) -> str:
    """The whole of a small file, such as a config or a password."""
    with open_binary(path) as file:
        raw = read_whole(file, str(path))
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        raise UserError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(start: bytes) -> str:
    """What a byte-order mark declares, or the zero bytes of UTF-16 betray, or else UTF-8."""
    for encoding, marks in _MARKED.items():
        if start.startswith(marks):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8-sig"


def read_lines(file: io.BufferedReader, longest: int) -> Iterator[Line]:
    """The lines of a file of any size.

    Bytes of another encoding become U+FFFD: they are mostly in notes, where they do no harm.
    """
    with io.TextIOWrapper(file, encoding_of(file.peek(4)), errors="replace") as reader:
        for number, text in enumerate(iter(partial(reader.readline, longest + 1), ""), 1):
            rest = text
            while rest and rest[-1] != "\n":
                rest = reader.readline(longest + 1)
            # Files that were joined end to end keep each one's mark; DOS tools end with Ctrl-Z.
            text = text.removesuffix("\n")
            yield Line(number, text.lstrip("\ufeff").rstrip("\x1a"), len(text) > longest)


def is_filler(text: str) -> bool:
    """Whether a line is blank, a comment, or the fence of a code block copied from a page."""
    text = text.strip().strip("\0")
    return text in ("", "#") or text.startswith(("# ", "//", "```"))
