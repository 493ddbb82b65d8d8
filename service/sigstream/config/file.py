"""Reads a config: the TOML file, then the environment's overrides."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sigstream.config.keys import Config
from sigstream.errors import UserError
from sigstream.files.text import read_text
from sigstream_pipelines import ConfigError
from sigstream_pipelines.errors import explain

PREFIX = "SIGSTREAM_"
# Their values stay text even when they look like numbers, as passwords often do.
_TEXT_KEYS = {"username", "password", "client_id", "input", "time", "name", "dir"}
_SLIPS = {
    r"^\s*```": "remove the ``` lines that came with the copy",
    r"[\xa0\u2000-\u200b\u202f\ufeff]": "retype the line: it has a no-break or invisible space",
    r"[“”‘’„]": "use straight quotes",
    r'^[^=]*=\s*"[A-Za-z]:\\': "put a Windows path in single quotes",
    r"^[^=]*=\s*(True|False)\b": "write true and false in lower case",
    r"^[^=]*=\s*[A-Za-z/]": "put text in quotes",
    r"^[^=]*=\s*-?(\d+,\d|\.\d|\d+\.(?!\d))": "write decimals with a point between digits: 0.5",
    r"^[^=]*=\s*(#|$)": "the key has no value",
    r"^\s*\w+\s*:": "write key = value",
    r"^\s*\[[^\[]*\.stages\]": "stages are a list; write double brackets",
}


def load_config(path: Path) -> Config:
    """Raises `UserError` if the file is no TOML, and `ConfigError` if a key is wrong."""
    tables = read_tables(path)
    override(tables, os.environ)
    return check_config(tables, path.parent)


def read_tables(path: Path) -> dict[str, Any]:
    """The file's TOML, unchecked."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}{_likely_slip(text, error)}") from None
    except (RecursionError, ValueError):
        raise UserError(f"{path} has a value that is too long or nested too deep") from None


def _likely_slip(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Advice on the line at fault. It never repeats the line, which may hold a password."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1]
    return next((f"; {advice}" for sign, advice in _SLIPS.items() if re.search(sign, line)), "")


def check_config(tables: dict[str, Any], folder: Path = Path()) -> Config:
    """Check parsed tables. Relative paths in them start from `folder`."""
    try:
        return Config.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, Config) from None


def override(tables: dict[str, Any], environment: Mapping[str, str]) -> None:
    """Apply variables such as SIGSTREAM_MQTT__URL, where `__` stands for a dot."""
    for variable, text in sorted(environment.items()):
        if not variable.startswith(PREFIX) or "__" not in variable:
            continue
        *parents, last = variable.removeprefix(PREFIX).split("__")
        table: Any = tables
        try:
            for part in parents:
                is_list = isinstance(table, list)
                table = table[int(part)] if is_list else table.setdefault(_key(table, part), {})
            key = _key(table, last)
            table[key] = text if key in _TEXT_KEYS else _value(text)
        except (AttributeError, IndexError, TypeError, ValueError):
            raise ConfigError(variable, "this variable leads to no table of the config") from None


def _key(table: dict[str, Any], part: str) -> str:
    """The key that a variable's part means. Variables can't hold dashes, and ignore case."""
    return next((key for key in table if key.upper().replace("-", "_") == part), part.lower())


def _value(text: str) -> object:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return text
