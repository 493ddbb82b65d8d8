"""Text files, in whatever encoding they declare."""

from pathlib import Path

from sigstream.errors import UserError
from sigstream.messages.wire import decode_text


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise UserError(f"can't read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UserError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
