"""Why a message was turned away."""

from itertools import islice
from typing import Literal, get_args

# A small fixed set, since each is a metric label and a field that programs can act on.
Code = Literal["malformed", "field", "time", "limit", "refused", "failure"]
CODES: tuple[Code, ...] = get_args(Code)


class BadMessage(Exception):
    """A message that can't be used. It has changed nothing."""

    def __init__(self, code: Code, reason: str) -> None:
        super().__init__(reason)
        self.code = code

    def __reduce__(self) -> tuple[type["BadMessage"], tuple[Code, str]]:
        return BadMessage, (self.code, str(self))


def quote(value: object) -> str:
    """A short, printable form of something that a device sent."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    text = repr(value[:41] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 40 else text[:39] + "…"


def lacks(what: str, document: object, advice: str = "") -> BadMessage:
    """The refusal of a message without something that it needs."""
    keys = ", ".join(map(quote, islice(document, 8))) if isinstance(document, dict) else ""
    return BadMessage("field", f"the message lacks {what}; its keys are {keys or 'none'}{advice}")
