"""The keys of a `[pipelines.NAME]` table. Its stages are checked by the stage types themselves."""

from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
)

from sigstream.mqtt.topics import check_filter
from sigstream_pipelines.stage import Settings

Format = Literal["json", "msgpack"]


class PipelineSettings(Settings):
    input: Annotated[str, AfterValidator(check_filter)]
    fields: Annotated[list[str], Field(min_length=1)] | None = None
    time: Annotated[str, Field(min_length=1)] | None = None
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    timezone: str = "UTC"
    rate: PositiveFloat | None = None
    format: Format | None = None
    overload: Literal["wait", "drop-oldest"] = "wait"
    queue: PositiveInt = 50
    stages: list[dict[str, Any]]

    @field_validator("fields")
    @classmethod
    def _distinct(cls, fields: list[str]) -> list[str]:
        if len(set(fields)) < len(fields) or not all(fields):
            raise ValueError("names must be distinct and not empty")
        return fields

    @field_validator("stages", mode="before")
    @classmethod
    def _list_of_tables(cls, stages: object) -> object:
        if isinstance(stages, dict):
            raise ValueError("stages are a list; write double brackets: [[pipelines.NAME.stages]]")
        return stages

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("should be a zone name such as 'UTC' or 'Europe/Paris'") from None
        return name
