"""Formulas in the state, such as `-2*x + sin(x)`, read by recursive descent.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | variable | constant | function "(" sum {"," sum} ")" | "(" sum ")"

The result is a postfix program of NumPy functions on floats. The text never reaches Python's
compiler, and the work is bounded by its length. Python's own parser would not do: its ^ binds
less tightly than +, and its errors can't say what was expected.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import suggest

MAX_LENGTH = 2_000
MAX_DEPTH = 32

CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "hypot": np.hypot,
    "log": np.log,
    "log10": np.log10,
    "max": np.maximum,
    "min": np.minimum,
    "sign": np.sign,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
_ANY_COUNT = {"hypot", "max", "min"}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*)"
    r"|(?P<symbol>\*\*|\S)"
)


class FormulaError(ValueError):
    """Text that is not an allowed formula."""


class _Variable(NamedTuple):
    axis: int


_Instruction = float | _Variable | np.ufunc


@dataclass(frozen=True)
class Formula:
    program: tuple[_Instruction, ...]

    @property
    def axes(self) -> set[int]:
        """The states that the formula mentions, counted from 0."""
        return {item.axis for item in self.program if isinstance(item, _Variable)}

    def __call__(self, state: Sequence[Floats]) -> Floats:
        """The value for one array a state, by broadcasting. Where it is undefined, NaN or ±inf."""
        stack: list[Floats | float] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, np.ufunc):
                    stack[-item.nin :] = [item(*stack[-item.nin :])]
                else:
                    stack.append(state[item.axis] if isinstance(item, _Variable) else item)
        return np.asarray(stack[0], dtype=np.float64)


def state_names(states: int) -> tuple[str, ...]:
    return ("x",) if states == 1 else tuple(f"x{axis + 1}" for axis in range(states))


def parse(text: str, states: int) -> Formula:
    """Read a formula in `x`, or in `x1`, `x2`… if there are several states."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"a formula may have at most {MAX_LENGTH:,} characters")
    return _Parser(text, states).formula()


class _Token(NamedTuple):
    kind: str | None
    text: str
    column: int


class _Parser:
    def __init__(self, text: str, states: int) -> None:
        # Text pasted from a paper has the typographer's minus.
        found = _TOKEN.finditer(text.replace("−", "-"))
        tokens = [_Token(match.lastgroup, match[0], match.start() + 1) for match in found]
        self._unread = [_Token("end", "", len(text) + 1), *reversed(tokens)]
        self._variables = {name: axis for axis, name in enumerate(state_names(states))}
        if states == 1:
            self._variables["x1"] = 0
        self._program: list[_Instruction] = []
        self._depth = 0

    def formula(self) -> Formula:
        self._sum()
        if self._unread[-1].kind != "end":
            raise self._unexpected("an operator such as *")
        return Formula(tuple(self._program))

    def _sum(self) -> None:
        self._product()
        while symbol := self._accept("+", "-"):
            self._product()
            self._program.append(np.add if symbol == "+" else np.subtract)

    def _product(self) -> None:
        self._signed()
        while symbol := self._accept("*", "/"):
            self._signed()
            self._program.append(np.multiply if symbol == "*" else np.divide)

    def _signed(self) -> None:
        if self._depth > MAX_DEPTH:
            raise FormulaError(f"a formula may be nested at most {MAX_DEPTH} deep")
        self._depth += 1
        if symbol := self._accept("+", "-"):
            self._signed()
            if symbol == "-":
                self._program.append(np.negative)
        else:
            self._atom()
            if self._accept("^", "**"):
                self._signed()
                self._program.append(np.power)
        self._depth -= 1

    def _atom(self) -> None:
        if self._accept("("):
            self._sum()
            self._expect(")")
        elif self._unread[-1].kind == "number":
            self._number(self._unread.pop())
        elif self._unread[-1].kind == "name":
            self._name(self._unread.pop())
        else:
            raise self._unexpected("a number, a name or '('")

    def _number(self, token: _Token) -> None:
        if math.isinf(value := float(token.text)):
            raise FormulaError(f"the number at character {token.column} is too large")
        self._program.append(value)

    def _name(self, token: _Token) -> None:
        if token.text in self._variables:
            self._program.append(_Variable(self._variables[token.text]))
        elif token.text in CONSTANTS:
            self._program.append(CONSTANTS[token.text])
        elif token.text in FUNCTIONS:
            self._call(token.text)
        else:
            called = self._unread[-1].text == "("
            hint = suggest(token.text, FUNCTIONS if called else [*self._variables, *CONSTANTS])
            what = "function" if called else "name"
            raise FormulaError(f"unknown {what} {token.text[:40]!r}; {hint}")

    def _call(self, name: str) -> None:
        function, count = FUNCTIONS[name], 1
        self._expect("(")
        self._sum()
        while self._accept(","):
            self._sum()
            count += 1
        self._expect(")")
        if count < function.nin or (count > function.nin and name not in _ANY_COUNT):
            wanted = "one argument" if function.nin == 1 else "two arguments"
            more = " or more" if name in _ANY_COUNT else ""
            raise FormulaError(f"{name} takes {wanted}{more}, not {count}")
        self._program += [function] * (count - function.nin + 1)

    def _accept(self, *symbols: str) -> str | None:
        return self._unread.pop().text if self._unread[-1].text in symbols else None

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._unexpected(repr(symbol))

    def _unexpected(self, wanted: str) -> FormulaError:
        token = self._unread[-1]
        if token.kind == "end":
            return FormulaError(f"the formula ends where {wanted} should follow")
        return FormulaError(
            f"expected {wanted} at character {token.column}, but found {token.text[:40]!r}"
        )
