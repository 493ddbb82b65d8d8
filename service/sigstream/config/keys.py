"""The tables of the config file, and the keys of those that concern the whole service."""

import re
from pathlib import Path
from typing import Any, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from sigstream.config.mqtt import MqttSettings
from sigstream.config.paths import ConfigPath
from sigstream.config.pipeline import PipelineSettings
from sigstream_pipelines import ConfigError, Limits
from sigstream_pipelines.stage import Settings


class HttpSettings(Settings):
    listen: str = "127.0.0.1:9464"
    page: bool | None = None

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        found = re.fullmatch(r"[\w.:\[\]-]+:([0-9]{1,5})", listen, re.ASCII)
        if not found or int(found[1]) > 65_535:
            raise ValueError("should be host:port, such as 127.0.0.1:9464")
        return listen


class StateSettings(Settings):
    dir: ConfigPath = Field(default=Path("state"), validate_default=True)
    checkpoint_s: PositiveFloat = 5.0
    sync: bool = True
    forget_s: PositiveFloat | None = None


class HomeAssistantSettings(Settings):
    discovery: bool = False
    prefix: str = "homeassistant"

    @field_validator("prefix")
    @classmethod
    def _plain_topic(cls, prefix: str) -> str:
        if not re.fullmatch(r"[^+#/$][^+#]{0,199}", prefix) or not prefix.isprintable():
            raise ValueError("should be a topic without wildcards, such as 'homeassistant'")
        return prefix.rstrip("/")


class WorkerSettings(Settings):
    scheduler: str | None = None
    threads: PositiveInt | None = None


class ServiceLimits(Limits):
    payload_bytes: PositiveInt = 2**20
    payload_depth: int = Field(default=32, ge=1, le=256)
    streams: PositiveInt = 10_000
    idle_s: PositiveFloat = 300.0
    backlog_bytes: PositiveInt = 64 * 2**20
    undelivered: NonNegativeInt = 10_000


class Config(Settings):
    mqtt: MqttSettings | None = None
    http: HttpSettings
    state: StateSettings
    workers: WorkerSettings
    limits: ServiceLimits
    home_assistant: HomeAssistantSettings
    pipelines: dict[str, PipelineSettings]

    @model_validator(mode="before")
    @classmethod
    def _absent_tables_are_empty(cls, tables: dict[str, Any]) -> dict[str, Any]:
        optional = ("http", "state", "workers", "limits", "home_assistant", "pipelines")
        return {name: {} for name in optional} | tables

    @model_validator(mode="after")
    def _named_pipelines(self) -> Self:
        if not self.pipelines:
            raise ConfigError("pipelines", "there are none; `sigstream init` writes an example")
        for name in self.pipelines:
            if not re.fullmatch(r"[^\W_][\w .-]{0,63}", name):
                raise ConfigError(
                    f"pipelines.{name}",
                    "the name goes into topics: start with a letter or digit, and use up to 64"
                    " letters, digits, spaces, '.', '-' and '_'",
                )
        return self
