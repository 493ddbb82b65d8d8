"""Messages as lines for a person to read. Anyone may have sent them, so none is trusted."""

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from sigstream.commands.terminal import counted, printable
from sigstream.config.keys import ServiceLimits
from sigstream.messages.refusal import BadMessage
from sigstream.messages.values import DTYPES, numbers
from sigstream.messages.wire import parse

_LONGEST = 300
_MOST_ITEMS = 12
# An output may be far larger than the inputs that the service accepts.
_LIMITS = ServiceLimits(payload_bytes=2**28)


def unpack(payload: bytes) -> Any:
    """The document in a payload, or else the payload."""
    try:
        return parse(payload, _LIMITS)[0]
    except BadMessage:
        return payload


def describe(kind: str | None, message: Any) -> str:
    """One printable line. `kind` is that of the output which the topic says this is."""
    text = None
    if kind in _DESCRIBERS:
        with suppress(TypeError, ValueError, LookupError, OverflowError, BadMessage):
            text = f"#{int(message['seq'])}  {_DESCRIBERS[kind](message)}"
    text = text or _brief(message) or "(empty)"
    return printable(text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…")


def as_json(topic: str, message: Any) -> str:
    """The whole message and its topic, in ASCII. Binary samples become lists."""
    fields = message if isinstance(message, dict) else {"payload": message}
    dtype = fields.get("dtype") if fields.get("dtype") in DTYPES else "int16"
    plain = {str(key): _plain(value, dtype) for key, value in fields.items()}
    if "topic" in plain:  # An error names the topic of the input that caused it.
        plain["input_topic"] = plain.pop("topic")
    return json.dumps({"topic": topic, **plain}, separators=(",", ":")).replace("\x7f", r"\u007f")


def _plain(value: Any, dtype: Any) -> Any:
    if isinstance(value, bytes):
        try:
            samples = numbers(value, "", dtype)
        except BadMessage:
            return value.decode(errors="backslashreplace")
        return _plain((samples.astype(np.int64) if "int" in dtype else samples).tolist(), dtype)
    if isinstance(value, dict):
        return {str(key): _plain(item, dtype) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, dtype) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)


def _figure(value: Any, digits: int = 6) -> str:
    return "?" if value is None else f"{value:.{digits}g}"


def _estimate(message: dict[str, Any]) -> str:
    """The latest sample of the message."""
    states = [
        f"{name} = {_figure(x, 8)}" + ("" if std is None else f" ± {_figure(std, 3)}")
        for name, x, std in zip(message["names"], message["x"][-1], message["std"][-1], strict=True)
    ]
    several = f"  (last of {len(message['t'])})" if len(message["t"]) > 1 else ""
    return f"t = {_figure(message['t'][-1], 13)}  {', '.join(states)}{several}"


def _decision(message: dict[str, Any]) -> str:
    return (
        f"t = {_figure(message['t'], 13)}  {message['decision']}"
        f"  (llr {_figure(message['llr'], 3)} after {counted(message['samples'], 'sample')})"
    )


def _audio(message: dict[str, Any]) -> str:
    if message["dtype"] not in DTYPES:
        raise ValueError
    count = len(numbers(message["samples"], "samples", message["dtype"]))
    return (
        f"{counted(count, 'sample')} at {_figure(message['rate'])} Hz"
        f"  ERLE {_figure(message['erle_db'], 3)} dB, delay {_figure(message['delay_ms'], 3)} ms"
    )


def _error(message: dict[str, Any]) -> str:
    return f"{message['reason']}  (on {message['topic']}: {message['payload']})"


def _brief(value: Any, nested: bool = False) -> str:
    if isinstance(value, bytes):
        return f"<{counted(len(value), 'byte')}>"
    if not isinstance(value, dict | list):
        return "null" if value is None else str(value)
    more = ["…"] if len(value) > _MOST_ITEMS else []
    if isinstance(value, list):
        return f"[{', '.join([_brief(item, True) for item in value[:_MOST_ITEMS]] + more)}]"
    pairs = [f"{key} = {_brief(item, True)}" for key, item in list(value.items())[:_MOST_ITEMS]]
    return f"{{{', '.join(pairs + more)}}}" if nested else ", ".join(pairs + more)


_DESCRIBERS = {
    "estimate": _estimate,
    "smoothed": _estimate,
    "decision": _decision,
    "audio": _audio,
    "error": _error,
}
