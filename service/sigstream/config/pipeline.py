"""The keys of a `[pipelines.NAME]` table. Its stages are checked by the stage types themselves."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from sigstream.config.reading import Format, ReadingSettings
from sigstream.mqtt.topics import check_filter, check_template
from sigstream_pipelines import ConfigError


class PipelineSettings(ReadingSettings):
    input: str | dict[str, str]
    join_s: PositiveFloat = 1.0
    clock: Literal["arrival"] | None = None
    repeat_s: PositiveFloat | None = None
    reorder_s: NonNegativeFloat | None = None
    rebirth: bool = False
    overload: Literal["wait", "drop-oldest"] = "wait"
    queue: PositiveInt = 50
    format: Format | None = None
    shape: Literal["rows", "flat"] = "rows"
    retain: bool = False
    audio_topic: Annotated[str, AfterValidator(check_template)] | None = None
    stages: list[dict[str, Any]]

    @field_validator("input", mode="before")
    @classmethod
    def _filters(cls, given: object) -> object:
        if isinstance(given, str):
            return check_filter(given)
        if not isinstance(given, dict) or not given or not all(given):
            raise ValueError(
                "should be a topic filter such as 'gauges/+/flow', or a table with one for each"
                " field, such as {lat = 'boats/+/lat', lon = 'boats/+/lon'}"
            )
        for field, text in given.items():
            if not isinstance(text, str):
                hint = "; put a field with dots in quotes" if isinstance(text, dict) else ""
                raise ConfigError(field, f"should be a topic filter in quotes{hint}")
            try:
                check_filter(text)
            except ValueError as error:
                raise ConfigError(field, str(error)) from None
        return given

    @field_validator("stages", mode="before")
    @classmethod
    def _list_of_tables(cls, stages: object) -> object:
        if isinstance(stages, dict):
            raise ValueError("stages are a list; write double brackets: [[pipelines.NAME.stages]]")
        return stages

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if isinstance(self.input, dict):
            if self.fields and set(self.fields) - set(self.input):
                raise ConfigError("fields", "the keys of `input` are the fields; remove this key")
            if self.payload == "sparkplug":
                raise ConfigError("input", "Sparkplug's topics can't be joined; give one filter")
        if self.clock and self.time:
            raise ConfigError("clock", "the arrival would take the place of `time`; remove one")
        if self.rebirth and self.payload != "sparkplug":
            raise ConfigError("rebirth", 'only Sparkplug has births; set payload = "sparkplug"')
        return self
