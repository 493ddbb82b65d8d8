"""The keys of a pipeline that say how its messages are read."""

import math
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, PositiveFloat, field_validator, model_validator

from sigstream_pipelines import ConfigError
from sigstream_pipelines.stage import Settings

Format = Literal["json", "msgpack", "wav", "pcm"]
Payload = Literal["auto", "cbor", "senml", "line-protocol", "sparkplug", "pcm"]
Dtype = Literal[
    "int8", "int16", "int24", "int32", "uint8", "uint16", "uint32", "float32", "float64",
    "ulaw", "alaw",
]  # fmt: skip
TimeUnit = Literal["auto", "s", "ms", "us", "ns"]
DateOrder = Literal["day-first", "month-first"]
Key = Annotated[str, Field(min_length=1)]
Scalar = bool | int | float | str
Bound = Annotated[float, Field(allow_inf_nan=True)]

# The keys that have nothing to work on in a kind of payload.
_POINTLESS: dict[Payload, tuple[str, ...]] = {
    "senml": ("records",),
    "line-protocol": ("records",),
    "sparkplug": ("records", "where", "stream_by"),
    "pcm": ("records", "where", "stream_by", "time"),
}


class ReadingSettings(Settings):
    fields: Annotated[list[str], Field(min_length=1)] | None = None
    time: Key | None = None
    time_unit: TimeUnit = "auto"
    timezone: str = "UTC"
    date_order: DateOrder | None = None
    rate: PositiveFloat | None = None
    payload: Payload = "auto"
    dtype: Dtype | None = None
    records: Key | None = None
    where: dict[str, Scalar | list[Scalar]] | None = None
    stream_by: str | list[str] | None = None
    valid: list[Bound] | dict[str, list[Bound]] | None = None
    invalid: list[Scalar] | dict[str, list[Scalar]] | None = None
    envelope: bool = True

    @property
    def stream_keys(self) -> tuple[str, ...]:
        return tuple(_listed(self.stream_by or []))

    @field_validator("fields")
    @classmethod
    def _distinct(cls, fields: list[str] | None) -> list[str] | None:
        if fields and (len(set(fields)) < len(fields) or not all(fields)):
            raise ValueError("names must be distinct and not empty")
        return fields

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("should be a zone name such as 'UTC' or 'Europe/Paris'") from None
        return name

    @field_validator("stream_by", mode="before")
    @classmethod
    def _keys(cls, given: Any) -> Any:
        keys = _listed(given)
        if given is not None and not (keys and all(type(key) is str and key for key in keys)):
            raise ValueError('should be a key or a list of keys, such as "id"')
        return given

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, given: Any) -> Any:
        if given is None:
            return None
        table = _flattened(given) if isinstance(given, dict) else {}
        if not table or not all(map(_are_scalars, table.values())):
            raise ValueError('should be a table such as {model = "Probe-7", channel = [1, 2]}')
        return table

    @field_validator("valid", mode="before")
    @classmethod
    def _ranges(cls, given: Any) -> Any:
        if given is None:
            return None
        table = _flattened(given) if isinstance(given, dict) else None
        if not all(map(_is_range, [given] if table is None else table.values())):
            raise ValueError("should be [low, high], or a table with one for each field")
        return given if table is None else table

    @field_validator("invalid", mode="before")
    @classmethod
    def _lists(cls, given: Any) -> Any:
        if given is None:
            return None
        table = _flattened(given) if isinstance(given, dict) else {"": given}
        if not all(map(_are_scalars, table.values())):
            raise ValueError("should be a list such as [85, -127], or a table of such lists")
        lists = {field: _listed(values) for field, values in table.items()}
        return lists if isinstance(given, dict) else lists[""]

    @model_validator(mode="after")
    def _keys_fit_the_payload(self) -> Self:
        for key in _POINTLESS.get(self.payload, ()):
            if getattr(self, key) is not None:
                raise ConfigError(key, f'has no meaning with payload = "{self.payload}"; remove it')
        return self


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _flattened(table: dict[str, Any]) -> dict[str, Any]:
    """TOML makes `{tags.site = "a"}` a table within a table, where a path was meant."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _are_scalars(given: Any) -> bool:
    values = _listed(given)
    finite = all(math.isfinite(value) for value in values if isinstance(value, float))
    return bool(values) and finite and all(isinstance(value, Scalar) for value in values)


def _is_range(given: Any) -> bool:
    pair = isinstance(given, list) and len(given) == 2
    return pair and all(type(bound) in (int, float) for bound in given) and given[0] <= given[1]
