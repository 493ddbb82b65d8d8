"""Paths in a config, which count from the folder of its file."""

from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    ValidationInfo,
)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("a path can't hold a NUL character")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError("there is no such home folder; write the path in full") from None


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
