"""Numbers a stream's events, and turns them into messages."""

from collections.abc import Callable, Iterable, Iterator

from sigstream.config.reading import Format
from sigstream.messages.encode import encode
from sigstream.messages.refusal import BadMessage
from sigstream.mqtt import topics
from sigstream.streams import flat
from sigstream.streams.entry import Outgoing
from sigstream.streams.route import Route
from sigstream.streams.steps import PAYLOAD_SHOWN, Notice, Parcel, Result, Source
from sigstream_pipelines import Event, State

_RETAINED = ("estimate", "decision")


class Outputs:
    """All of this state outlives a change of the pipeline, so that `seq` goes on counting."""

    __slots__ = ("_coding", "_first_seq", "_format", "_name", "_published", "_route")

    def __init__(self, route: Route, name: str, state: State) -> None:
        self._route, self._name = route, topics.publishable(name)
        self._published: dict[str, int] = state.get("published", {})
        self._first_seq: int = state.get("first_seq", 0)
        self._format: Format = state.get("format", "json")  # As the last good message came.
        self._coding: str | None = state.get("coding")

    @property
    def format(self) -> Format:
        return self._route.settings.format or self._format

    def number(
        self, results: Iterable[Result], warn: Callable[[str], None] | None = None
    ) -> Iterator[tuple[Event, Source]]:
        """Each event in its final shape, with the message that it came of.

        Warnings go to `warn` instead, if it is given.
        """
        published, flatten = self._published, self._route.settings.shape == "flat"
        for step, events in results:
            if type(step) is Parcel:
                self._format, self._coding = step.format, step.reading.coding
            for event in flat.flatten(events) if flatten else events:
                kind = event.kind
                if kind == "error":
                    _name_source(event, step.source)
                    if warn and event.fields.get("code") == "warning":
                        warn(event.fields["reason"])
                        continue
                if kind != "rebirth":
                    seq = published.get(kind, self._first_seq)
                    published[kind] = seq + 1
                    event.fields = {"v": 1, "seq": seq, **event.fields}
                yield event, step.source

    def send(self, results: Iterable[Result]) -> list[Outgoing]:
        settings, pipeline, name = self._route.settings, self._route.name, self._name
        fixed, retain = settings.format, settings.retain
        messages = []
        for event, source in self.number(results):
            kind = event.kind
            if kind == "rebirth":  # Sparkplug asks for QoS 0.
                topic = topics.publishable(event.fields["topic"])
                messages.append(Outgoing(topic, event.fields["payload"], False, event, 0))
                continue
            try:
                payload = encode(event, fixed or self._format, self._coding)
            except Exception as error:
                messages += self._report_fault(event, error, source)
                payload = encode(Event("", event.fields), self.format)
            if kind == "audio" and settings.audio_topic:
                topic = settings.audio_topic.replace(topics.STREAM, name)
            else:
                topic = topics.output_topic(pipeline, kind, name)
            messages.append(Outgoing(topic, payload, retain and kind in _RETAINED, event))
        return messages

    def save(self) -> State:
        return {
            "published": self._published,
            "first_seq": self._first_seq,
            "format": self._format,
            "coding": self._coding,
        }

    def _report_fault(self, event: Event, error: Exception, source: Source) -> list[Outgoing]:
        """A stage's fault. The event is emptied but keeps its number, so that there is no gap."""
        event.fields = {key: event.fields[key] for key in ("v", "seq")}
        fault = BadMessage("failure", f"a stage's {event.kind} can't be sent: {error!r}")
        notice = Notice.refusing(source, fault)
        return self.send([(notice, [notice.event])])


def _name_source(error: Event, source: Source) -> None:
    fields = error.fields
    fields["reason"] = str(fields.get("reason")).encode(errors="backslashreplace").decode()
    fields.setdefault("topic", source.topic)
    fields.setdefault("payload", source.payload[:PAYLOAD_SHOWN].decode(errors="backslashreplace"))
