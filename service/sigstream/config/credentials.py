"""What a client needs to be let in by the broker: a name, a password and TLS."""

import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote

from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.files.text import read_text
from sigstream_pipelines import ConfigError

_LONGEST_TEXT = 65_535


@dataclass(frozen=True)
class Credentials:
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def load_credentials(mqtt: MqttSettings) -> Credentials:
    """Read the files that the settings name. Raises `ConfigError`."""
    username = mqtt.username or unquote(mqtt.parts.username or "") or None
    password = _password(mqtt)
    for key, text in (("mqtt.username", username), ("mqtt.password", password)):
        if text and len(text.encode(errors="replace")) > _LONGEST_TEXT:
            raise ConfigError(key, f"is longer than the {_LONGEST_TEXT:,} bytes that MQTT allows")
    return Credentials(username, password, _tls(mqtt) if mqtt.tls else None)


def _password(mqtt: MqttSettings) -> str | None:
    if mqtt.password:
        return mqtt.password.get_secret_value()
    if mqtt.password_file:
        try:
            return read_text(mqtt.password_file).rstrip("\r\n")
        except UserError as error:
            raise ConfigError("mqtt.password_file", str(error)) from None
    return unquote(mqtt.parts.password or "") or None


def _tls(mqtt: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=mqtt.ca_file)
    except OSError as error:
        raise ConfigError("mqtt.ca_file", f"no PEM certificate there: {error.strerror}") from None
    if mqtt.cert_file:
        try:
            # An empty passphrase makes an encrypted key fail, where OpenSSL would prompt for one.
            context.load_cert_chain(mqtt.cert_file, mqtt.key_file, password="")
        except OSError as error:
            raise ConfigError(
                "mqtt.cert_file",
                f"it and key_file must be a matching, unencrypted PEM pair: {error.strerror}",
            ) from None
    if mqtt.alpn:
        context.set_alpn_protocols([mqtt.alpn])
    return context
