"""Reads any payload with no pipeline at hand, to find out what a device sends."""

from typing import Any

from sigstream.config.keys import ServiceLimits
from sigstream.config.reading import Format, Payload, ReadingSettings
from sigstream.messages.documents import Splitter
from sigstream.messages.payloads import line_protocol, sparkplug, wav
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.messages.wire import is_binary


def decode(
    payload: bytes, kind: Payload = "auto", limits: ServiceLimits | None = None, topic: str = ""
) -> tuple[list[Any], Format]:
    """A payload's documents, and the format that an answer would have. Raises `BadMessage`.

    SenML, line protocol and Sparkplug B give a `Point` for each instant, and WAV and PCM a `Sound`.
    The others give their one document as it is. A metric with only an alias is left out.
    """
    splitter = Splitter(ReadingSettings(payload=kind), (), limits or ServiceLimits())
    documents, format = splitter.decode(payload, topic)
    if kind == "sparkplug" and documents:
        named = [metric for metric in documents[0].metrics if metric.name]
        return sparkplug.resolve(sparkplug.Report(False, named), Memory()), format
    usable = [document for document in documents if not isinstance(document, BadMessage)]
    if documents and not usable:
        raise documents[0]
    return usable, format


def guess(payload: bytes, topic: str = "") -> Payload:
    """The `payload` key that fits a message, which is "auto" in case of doubt."""
    if topic.startswith(f"{sparkplug.NAMESPACE}/"):
        return "sparkplug"
    if wav.is_wav(payload):
        return "auto"
    plain = _document(payload, "auto")
    # Whatever is a list in CBOR starts like a map in MessagePack, and a map like a string.
    binary = _document(payload, "cbor") if is_binary(payload) else None
    if _is_pack(binary) or _is_pack(plain):
        return "senml"
    if type(binary) in (dict, list) and type(plain) is not dict:
        return "cbor"
    if type(plain) is str and line_protocol.is_line(plain):
        return "line-protocol"
    return "auto"


def _document(payload: bytes, kind: Payload) -> Any:
    try:
        return decode(payload, kind)[0][0]
    except BadMessage:
        return None


def _is_pack(document: Any) -> bool:
    """Whether a list has SenML's labels for a name and a value, in JSON or in CBOR."""
    if type(document) is not list or not all(type(record) is dict for record in document):
        return False
    labels = {label for record in document for label in record}
    return bool(labels & {"n", "bn", 0, -2} and labels & {"v", "vb", "vs", "s", 2, 3, 4, 5})
