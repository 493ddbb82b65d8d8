"""A proposed pipeline, and its TOML with a comment beside each key."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import tomlkit

from sigstream.commands.terminal import printable

_WIDTH = 98


@dataclass
class Table:
    """Keys in order, each with the reason for its value. A guess's begins with "a guess"."""

    keys: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def set(self, key: str, value: Any, reason: str = "") -> None:
        self.keys[key], self.reasons[key] = value, reason

    def lines(self) -> list[str]:
        lines = []
        for key, value in self.keys.items():
            line, reason = f"{key} = {_inline(value)}", printable(self.reasons[key])
            if reason and len(line) + len(reason) < _WIDTH - 4:
                lines.append(f"{line}   # {reason}")
            else:
                lines += [*comment(reason), line]
        return lines


@dataclass
class Proposal:
    name: str
    table: Table = field(default_factory=Table)
    stages: list[Table] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def add_stage(self, kind: str, reason: str = "") -> Table:
        self.stages.append(Table({"type": kind}, {"type": reason}))
        return self.stages[-1]

    def lines(self) -> list[str]:
        lines = [line for remark in self.remarks for line in comment(remark)]
        lines += [f"[pipelines.{self.name}]", *self.table.lines()]
        for stage in self.stages:
            lines += ["", f"[[pipelines.{self.name}.stages]]", *stage.lines()]
        return lines


def comment(text: str) -> list[str]:
    """Lines of comment. A device's text may be in it, and can't begin a line of its own."""
    return [f"# {line}" for line in textwrap.wrap(printable(text), _WIDTH)]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(key).as_string()} = {_inline(v)}" for key, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return str(tomlkit.item(value).as_string())
