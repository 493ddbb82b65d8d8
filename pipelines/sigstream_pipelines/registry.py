"""Stage types by name: the built-in ones, and other packages' `sigstream.stages` entry points."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from pydantic import ValidationError

from sigstream_pipelines.errors import ConfigError, explain, suggest
from sigstream_pipelines.stage import StageConfig

# Named, not imported, so that a config loads only the stages that it uses.
BUILT_IN = {
    "echo": "sigstream_pipelines.echo.stage:EchoConfig",
    "level": "sigstream_pipelines.level:LevelConfig",
    "kalman": "sigstream_pipelines.kalman.stage:KalmanConfig",
    "smooth": "sigstream_pipelines.smoothing.stage:SmoothConfig",
    "detect": "sigstream_pipelines.detection.stage:DetectConfig",
}


def configure(table: Mapping[str, Any]) -> StageConfig:
    """Check one `[[stages]]` table against the stage type that it names."""
    keys = dict(table)
    model = _find(keys.pop("type", None))
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        raise explain(error, model) from None


def _find(name: object) -> type[StageConfig]:
    known = BUILT_IN
    if not isinstance(name, str) or name not in known:
        known = {
            point.name: point.value for point in entry_points(group="sigstream.stages")
        } | known
    if not isinstance(name, str):
        raise ConfigError("type", f"every stage needs a type; {suggest('', known)}")
    if name not in known:
        raise ConfigError("type", f"there is no stage type {name!r}; {suggest(name, known)}")
    try:
        model: type[StageConfig] = resolve_name(known[name])
    except (ImportError, AttributeError) as error:
        raise ConfigError("type", f"the stage type {name!r} failed to load: {error}") from error
    return model
