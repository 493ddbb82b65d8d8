"""The two kinds of mistake that a user can make: in the settings, and in the samples."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError


class BadInput(ValueError):
    """Samples that can't be used. Whoever raises it has changed no state."""


class ConfigError(ValueError):
    """A setting that can't work. `key` is its dotted path; `problem` also gives the likely fix."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem

    def under(self, table: str) -> "ConfigError":
        """The same error, seen from the table that holds this one."""
        return ConfigError(".".join(filter(None, (table, self.key))), self.problem)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the choice that `word` is probably a slip for, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return "choose from " + ", ".join(sorted(by_lower_case.values()))


def explain(error: ValidationError, model: type[BaseModel]) -> ConfigError:
    """Reword the most telling of pydantic's complaints, repeating no value: some are secret."""
    # A misspelt key also shows as a missing one, and the misspelling is the news.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = first["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, ConfigError):
        return cause if cause.key == key else cause.under(key)
    if first["type"] == "extra_forbidden":
        known = _keys_at(model, path[:-1])
        hint = suggest(str(path[-1]), known) if known else "remove it"
        return ConfigError(key, f"unknown key; {hint}")
    if first["type"] == "missing":
        return ConfigError(key, "this key is required; add it")
    return ConfigError(key, str(cause or first["msg"].replace("Input should", "should")))


def _keys_at(model: Any, path: tuple[int | str, ...]) -> list[str]:
    """The keys of the table that `path` leads to, or none if that isn't a model."""
    for part in path:
        if get_origin(model) is dict:  # Tables named by the user.
            model = model.__args__[1]
            continue
        field = getattr(model, "model_fields", {}).get(part)
        annotation = field.annotation if field else None
        options = (annotation, *getattr(annotation, "__args__", ()))
        tables = (o for o in options if hasattr(o, "model_fields") or get_origin(o) is dict)
        model = next(tables, None)
    return list(getattr(model, "model_fields", ()))
