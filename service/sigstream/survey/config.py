"""The text of a config for the proposed pipelines."""

import tomllib

from sigstream.config.file import check_config
from sigstream.config.mqtt import MqttSettings
from sigstream.errors import UserError
from sigstream.streams.route import build_routes
from sigstream.survey.proposal import Proposal, Table, comment
from sigstream_pipelines import ConfigError

_NO_BROKER = """\
# Without an [mqtt] table, `sigstream serve` starts a broker of its own on this machine.
# [mqtt]
# url = "mqtt://127.0.0.1:1883\""""
_FILE_KEYS = ("password_file", "ca_file", "cert_file", "key_file")


def write_out(proposals: list[Proposal], source: str, mqtt: MqttSettings | None) -> str:
    """Checked as `sigstream check` would. `mqtt` is the broker that was listened to, if any."""
    lines = [*comment(f"Written by `sigstream init --from {source}`. Check each guess."), ""]
    lines += _broker(mqtt) if mqtt else [_NO_BROKER]
    for index, proposal in enumerate(proposals):
        own = proposal.lines()
        if index and not mqtt:  # `run` takes a config of one pipeline with no further ado.
            own = ["# The recording also has these.", *(f"# {line}".strip() for line in own)]
        lines += ["", *own]
    text = "\n".join(lines) + "\n"
    try:
        build_routes(check_config(tomllib.loads(text)))
    except (ConfigError, tomllib.TOMLDecodeError, UnicodeError) as error:
        raise UserError(f"no config could be made for {source}: {error}") from None
    return text


def _broker(mqtt: MqttSettings) -> list[str]:
    """The password is never written down."""
    table = Table()
    table.set("url", mqtt.address + (mqtt.websocket_path or ""))
    if user := mqtt.username or mqtt.parts.username:
        reason = "" if mqtt.password_file else "give its password in SIGSTREAM_MQTT__PASSWORD"
        table.set("username", user, reason)
    for key in _FILE_KEYS:
        if path := getattr(mqtt, key):
            table.set(key, str(path.absolute()))
    if mqtt.alpn:
        table.set("alpn", mqtt.alpn)
    return ["[mqtt]", *table.lines()]
