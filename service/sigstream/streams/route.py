"""A configured pipeline: its topics, its readers and its stages."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sigstream.config.keys import Config
from sigstream.config.pipeline import PipelineSettings
from sigstream.messages.reader import Reader
from sigstream.messages.reading import Memory
from sigstream.messages.refusal import BadMessage
from sigstream.mqtt import topics
from sigstream.streams.flat import check_names
from sigstream.streams.routing import shares
from sigstream.streams.routing.fingerprint import fingerprint
from sigstream.streams.routing.naming import Naming, Place
from sigstream_pipelines import ConfigError, Meter, Pipeline
from sigstream_pipelines.registry import configure

REORDER_READINGS_S = 1.0
REORDER_AUDIO_S = 0.04  # A few frames: a longer wait would be heard.


class Route:
    """All that the streams of one `[pipelines.NAME]` table share. Raises `ConfigError`.

    reader: reads a message that holds all the fields, as a file's row does.
    readers: one for each filter of `input`.
    filters: all to subscribe to. One of them may be the `control_filter`, for relearning.
    """

    def __init__(self, name: str, config: Config, meter: Meter, executor: Executor | None) -> None:
        self.name = name
        self.settings = settings = config.pipelines[name]
        self.limits = config.limits
        self.meter = meter
        try:
            self.pipeline = Pipeline(
                settings.stages,
                _fields(settings),
                limits=self.limits,
                meter=meter,
                executor=executor,
            )
            steps = self.pipeline.steps
            self.audio = any(step.config.reads_audio and step.source == "input" for step in steps)
            self._check_keys()
            self.reader = self._reader(self.pipeline.fields)
            self.readers = [self.reader]
            if isinstance(settings.input, dict):
                self.readers = [self._reader((field,), True) for field in self.pipeline.fields]
        except ConfigError as error:
            raise error.under(f"pipelines.{name}") from None
        self.light = all(step.config.light for step in steps)
        self.prompt = all(step.config.prompt for step in steps)
        self.fingerprint = fingerprint(settings, self.pipeline)
        self.sparkplug = settings.payload == "sparkplug"
        self.stream_keys = settings.stream_keys
        usual = REORDER_AUDIO_S if self.audio else REORDER_READINGS_S
        self.reorder_s = usual if settings.reorder_s is None else settings.reorder_s

        given = settings.input
        inputs = [given] if isinstance(given, str) else [given[f] for f in self.pipeline.fields]
        self.naming = Naming(inputs, settings, config.pipelines)
        self.shard_key = self.naming.shard_key
        self._relearn = topics.relearn_topic(name, "")
        self.control_filter = f"{self._relearn}#" if self.pipeline.learns else None
        self.filters = (*self.naming.filters, *filter(None, [self.control_filter]))
        self.rebirths: dict[str, float] = {}  # When each Sparkplug node was last asked for one.

    @property
    def numbering(self) -> str:
        """While it stays the same, a replay gives each `seq` to the same output."""
        return f"{self.fingerprint} {self.settings.shape} {self.reorder_s > 0}"

    def targets(self, topic: str, payload: bytes) -> Sequence[tuple[str, bytes]]:
        """The streams that a message is for, each with the payload to journal for it."""
        if self.control_filter and self.is_control(topic):
            return ((topics.publishable(topic.removeprefix(self._relearn)), b"relearn"),)
        if not payload or (place := self.naming.locate(topic)) is None:
            return ()
        if not self.stream_keys:
            return ((place.stream(), payload),)
        try:
            return self._share_out(place, topic, payload)
        except Exception:  # The topic's own stream meets the same error, and reports it.
            return ((place.stream(), payload[:1] if payload.startswith(shares.MARK) else payload),)

    def _share_out(self, place: Place, topic: str, payload: bytes) -> list[tuple[str, bytes]]:
        streams: dict[str, list[Any]] = {}
        for inlet in place.inlets:
            documents, format = (reader := self.readers[inlet]).split(payload, topic)
            for document in documents:
                streams.setdefault(self.stream_of(place, reader, document), []).append(document)
        if len(streams) == 1 or len(place.inlets) > 1:
            return [(name, payload) for name in streams]
        return [
            (name, payload if name == place.stream() else shares.pack(share, format, payload))
            for name, share in streams.items()
        ]

    @staticmethod
    def stream_of(place: Place, reader: Reader, document: Any) -> str:
        """A document that doesn't say whose it is goes to the topic's own stream, to be refused."""
        try:
            return place.stream(reader.key(document))
        except BadMessage:
            return place.stream()

    def is_control(self, topic: str) -> bool:
        """Whether the topic asks a stream to learn again."""
        return self.control_filter is not None and topic.startswith(self._relearn)

    def is_dated(self, topic: str, payload: bytes) -> bool:
        """Whether the message has a `seq` or a time of its own, so that a copy of it is no news."""
        if (place := self.naming.locate(topic)) is None:
            return False
        reader = self.readers[place.inlets[0]]
        try:
            for document in reader.split(payload, topic)[0]:
                for reading in reader.readings(document, Memory()):
                    if reading.seq is not None or (reading.times and not reading.from_arrival):
                        return True
        except Exception:  # Without its birth a Sparkplug message can't be read, but it is dated.
            return self.sparkplug
        return False

    def describe_input(self) -> str:
        given = self.settings.input
        return given if isinstance(given, str) else " + ".join(dict.fromkeys(given.values()))

    def _reader(self, fields: tuple[str, ...], joined: bool = False) -> Reader:
        far_channels = self.pipeline.far_channels if fields[0] == self.pipeline.fields[0] else 1
        # Only sound must lie within ±1. The level of floats in another unit is taken as they are.
        rescale = any(step.type == "echo" for step in self.pipeline.steps)
        return Reader(self.settings, fields, self.audio, self.limits, far_channels, joined, rescale)

    def _check_keys(self) -> None:
        settings = self.settings
        if isinstance(settings.input, dict):
            for field in sorted(set(settings.input) ^ set(self.pipeline.fields)):
                if field in settings.input:
                    raise ConfigError(f"input.{field}", "no stage reads it; remove `fields`")
                raise ConfigError("input", f"add a filter for {field!r}; fields may share one")
        if self.audio and settings.repeat_s:
            raise ConfigError("repeat_s", "audio can't be repeated; remove this key")
        if settings.shape == "flat":
            check_names(self.pipeline)


def _fields(settings: PipelineSettings) -> Sequence[str] | None:
    """A join's fields are in the table's order, unless the first stage knows them by name."""
    if settings.fields or isinstance(settings.input, str) or not settings.stages:
        return settings.fields
    try:
        usual = configure(settings.stages[0]).default_fields
    except ConfigError as error:
        raise error.under("stages[0]") from None
    known = usual if set(usual) <= set(settings.input) else ()
    return list(dict.fromkeys((*known, *settings.input)))


def build_routes(
    config: Config,
    meter_for: Callable[[str], Meter] = lambda _: Meter(),
    executor: Executor | None = None,
) -> dict[str, Route]:
    """Check every pipeline of a config, compiling nothing. Raises `ConfigError`."""
    routes = {name: Route(name, config, meter_for(name), executor) for name in config.pipelines}
    try:
        TopologicalSorter({name: r.naming.upstream for name, r in routes.items()}).prepare()
    except CycleError as error:
        circle = error.args[1]
        raise ConfigError(
            f"pipelines.{circle[0]}.input",
            f"outputs would feed back in ({' → '.join(circle)}); take input from other topics",
        ) from None
    for writer in routes.values():
        template = writer.settings.audio_topic
        for reader in routes.values():
            if template and reader.naming.could_read(template, writer.naming):
                raise ConfigError(
                    f"pipelines.{writer.name}.audio_topic",
                    f"it matches pipelines.{reader.name}.input ({reader.describe_input()}), so"
                    " the audio would feed back in; choose another topic, or narrow the filter",
                )
    return routes
