"""Words for the person at the terminal."""

import sys

from sigstream_pipelines import Meter


def printable(text: str) -> str:
    """The text with control codes spelled out, so that it can't steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    """Write one line on standard error, which leaves standard output to results."""
    print(printable(text), file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class WarningMeter(Meter):
    """Says each of the stages' warnings once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def warn(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say(f"warning: {text}")
