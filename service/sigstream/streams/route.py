"""A configured pipeline: its topics, its reader and its stages."""

import hashlib
import json
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sigstream.config.keys import Config
from sigstream.messages.reader import Reader
from sigstream.mqtt import topics
from sigstream_pipelines import ConfigError, Meter, Pipeline


class Route:
    """All that the streams of one `[pipelines.NAME]` table share. Raises `ConfigError`."""

    def __init__(self, name: str, config: Config, meter: Meter, executor: Executor | None) -> None:
        self.name = name
        self.settings = settings = config.pipelines[name]
        self.limits = config.limits
        self.meter = meter
        try:
            self.pipeline = Pipeline(
                settings.stages, settings.fields, limits=self.limits, meter=meter, executor=executor
            )
        except ConfigError as error:
            raise error.under(f"pipelines.{name}") from None
        steps = self.pipeline.steps
        self.audio = any(step.config.reads_audio and step.source == "input" for step in steps)
        self.light = all(step.config.light for step in steps)
        self.reader = Reader(settings, self.pipeline.fields, self.audio)
        self.fingerprint = _fingerprint(
            settings.model_dump(exclude_defaults=True, exclude={"format", "overload", "queue"})
        )
        self._filter = settings.input.split("/")
        self.filters: tuple[str, ...] = (settings.input,)
        self.control_filter: str | None = None
        self._pipelines = config.pipelines
        # The pipeline whose outputs this one asks for by name, if any.
        self.upstream = self._filter[1] if self._names_outputs(self._filter) else None

    def targets(self, topic: str, payload: bytes) -> Sequence[tuple[str, bytes]]:
        """The streams that a message is for, each with the payload to journal for it."""
        name = self.stream_name(topic.split("/"))
        return () if name is None or not payload else ((name, payload),)

    def is_control(self, topic: str) -> bool:
        """Whether the topic asks a stream to learn again."""
        return False

    def shard_key(self, stream: str) -> str:
        """Streams with the same key belong on the same replica."""
        return stream

    def describe_input(self) -> str:
        return self.settings.input

    def stream_name(self, topic: list[str]) -> str | None:
        """The stream that a topic belongs to. No wildcard picks up any sigstream's outputs."""
        if self._names_outputs(topic) and topic[:2] != self._filter[:2]:
            return None
        return topics.stream_name(self._filter, topic)

    def _names_outputs(self, levels: list[str]) -> bool:
        if len(levels) < 3 or levels[0] != topics.ROOT:
            return False
        if levels[1] == topics.STATUS:
            return True
        # Outputs have a kind and a stream, so sigstream/<pipeline>/<device> is free for inputs.
        deep = len(levels) > 3 or levels[2] == "#"
        return deep and (levels[1] in self._pipelines or levels[2] in topics.KINDS)


def build_routes(
    config: Config,
    meter_for: Callable[[str], Meter] = lambda _: Meter(),
    executor: Executor | None = None,
) -> dict[str, Route]:
    """Check every pipeline of a config, compiling nothing. Raises `ConfigError`."""
    routes = {name: Route(name, config, meter_for(name), executor) for name in config.pipelines}
    try:
        TopologicalSorter({name: [route.upstream] for name, route in routes.items()}).prepare()
    except CycleError as error:
        circle = error.args[1]
        raise ConfigError(
            f"pipelines.{circle[0]}.input",
            f"outputs would feed back in ({' → '.join(circle)}); take input from other topics",
        ) from None
    return routes


def _fingerprint(settings: dict[str, Any]) -> str:
    """Changes with the keys that shape results, but not from 1 to 1.0 or with their order."""
    canonical = json.loads(json.dumps(settings, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]
