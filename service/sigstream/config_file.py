"""Reads a config: the TOML file, then the environment's overrides."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sigstream.config import Config
from sigstream.errors import UserError
from sigstream.files.text import read_text
from sigstream_pipelines import ConfigError
from sigstream_pipelines.errors import explain

PREFIX = "SIGSTREAM_"
# Their values stay text even when they look like numbers, as passwords often do.
_TEXT_KEYS = {"username", "password", "client_id", "input", "time", "name", "dir"}


def load_config(path: Path) -> Config:
    """Raises `UserError` if the file is no TOML, and `ConfigError` if a key is wrong."""
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    except (RecursionError, ValueError):
        raise UserError(f"{path} has a value that is too long or nested too deep") from None
    override(tables, os.environ)
    return check_config(tables, path.parent)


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
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    return text
