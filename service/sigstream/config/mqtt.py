"""The keys of the `[mqtt]` table."""

import re
from string import punctuation
from typing import Literal, Self
from urllib.parse import SplitResult, quote, urlsplit

from pydantic import (
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from sigstream.config.paths import ConfigPath
from sigstream_pipelines import ConfigError
from sigstream_pipelines.stage import Settings

_USUAL_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class MqttSettings(Settings):
    url: SecretStr  # It may hold a password.
    username: str | None = None
    password: SecretStr | None = None
    password_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    alpn: str | None = None
    client_id: str | None = None
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: int = Field(default=15, ge=1, le=65_535)
    session_expiry_s: int = Field(default=7 * 86_400, ge=0, lt=2**32)

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @property
    def tls(self) -> bool:
        return self.parts.scheme in ("mqtts", "wss")

    @property
    def websocket_path(self) -> str | None:
        """With its query, which may hold a token. None for plain MQTT."""
        parts = self.parts
        if parts.scheme not in ("ws", "wss"):
            return None
        return quote((parts.path or "/mqtt") + (parts.query and f"?{parts.query}"), punctuation)

    @property
    def host(self) -> str:
        return self.parts.hostname or ""

    @property
    def port(self) -> int:
        return self.parts.port or _USUAL_PORTS[self.parts.scheme]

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

    @field_validator("alpn")
    @classmethod
    def _fit_for_tls(cls, alpn: str) -> str:
        if not re.fullmatch(r"[!-~]{1,255}", alpn):
            raise ValueError("should be one protocol name, such as 'mqtt' or 'x-amzn-mqtt-ca'")
        return alpn

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            parts = self.parts
            located = parts.scheme in _USUAL_PORTS and self.host.encode("idna") and self.port
            bare = parts.path in ("", "/") and not parts.query
            usable = bool(located and (bare or self.websocket_path) and not parts.fragment)
        except ValueError:
            usable = False
        if not usable:
            raise ConfigError(
                "url",
                "should look like mqtt://host:1883 or mqtts://host:8883,"
                " or for WebSocket ws://host/mqtt or wss://host/mqtt",
            )
        for key in ("ca_file", "cert_file", "key_file", "alpn"):
            if getattr(self, key) and not self.tls:
                raise ConfigError(
                    key, "is only used with TLS; start the url with mqtts:// or wss://"
                )
        if self.key_file and not self.cert_file:
            raise ConfigError("key_file", "needs its certificate; add cert_file")
        if (self.password or self.password_file) and not (self.username or parts.username):
            raise ConfigError("username", "a password needs a user name; add it")
        return self
