"""The keys of the config file. Stage tables are checked by the stage types themselves."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import SplitResult, urlsplit
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from sigstream.topics import check_filter
from sigstream_pipelines import ConfigError, Limits
from sigstream_pipelines.stage import Settings


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("a path can't hold a NUL character")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError("there is no such home folder; write the path in full") from None


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
Format = Literal["json", "msgpack"]


class MqttSettings(Settings):
    url: SecretStr  # It may hold a password.
    username: str | None = None
    password: SecretStr | None = None
    password_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    client_id: str | None = None
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: int = Field(default=15, ge=1, le=65_535)
    session_expiry_s: int = Field(default=7 * 86_400, ge=0, lt=2**32)

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @property
    def tls(self) -> bool:
        return self.parts.scheme == "mqtts"

    @property
    def host(self) -> str:
        return self.parts.hostname or ""

    @property
    def port(self) -> int:
        return self.parts.port or (8883 if self.tls else 1883)

    @property
    def address(self) -> str:
        """The URL without credentials, fit for logs."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.parts.scheme}://{host}:{self.port}"

    @field_validator("protocol", mode="before")
    @classmethod
    def _protocol_as_text(cls, protocol: object) -> str:
        return str(protocol)

    @field_validator("client_id")
    @classmethod
    def _fit_for_a_topic(cls, client_id: str) -> str:
        if not re.fullmatch(r"[^+#/]{1,200}", client_id) or not client_id.isprintable():
            raise ValueError("should be 1 to 200 characters, without '/', '+' or '#'")
        return client_id

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            parts = self.parts
            usable = parts.scheme in ("mqtt", "mqtts") and self.host.encode("idna") and self.port
            usable = usable and parts.path in ("", "/") and not (parts.query or parts.fragment)
        except ValueError:
            usable = False
        if not usable:
            raise ConfigError("url", "should look like mqtt://host:1883 or mqtts://host:8883")
        for key in ("ca_file", "cert_file", "key_file"):
            if getattr(self, key) and not self.tls:
                raise ConfigError(key, "is only used with TLS; start the url with mqtts://")
        if self.key_file and not self.cert_file:
            raise ConfigError("key_file", "needs its certificate; add cert_file")
        if (self.password or self.password_file) and not (self.username or parts.username):
            raise ConfigError("username", "a password needs a user name; add it")
        return self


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


class WorkerSettings(Settings):
    scheduler: str | None = None
    threads: PositiveInt | None = None


class ServiceLimits(Limits):
    payload_bytes: PositiveInt = 2**20
    payload_depth: int = Field(default=32, ge=1, le=256)
    streams: PositiveInt = 10_000
    idle_s: PositiveFloat = 300.0
    backlog_bytes: PositiveInt = 64 * 2**20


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


class Config(Settings):
    mqtt: MqttSettings | None = None
    http: HttpSettings
    state: StateSettings
    workers: WorkerSettings
    limits: ServiceLimits
    pipelines: dict[str, PipelineSettings]

    @model_validator(mode="before")
    @classmethod
    def _absent_tables_are_empty(cls, tables: dict[str, Any]) -> dict[str, Any]:
        return {"http": {}, "state": {}, "workers": {}, "limits": {}, "pipelines": {}} | tables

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
