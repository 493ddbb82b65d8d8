"""Which topics a pipeline reads, and the streams that they belong to."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

from sigstream.config.pipeline import PipelineSettings
from sigstream.messages.payloads import sparkplug
from sigstream.mqtt import topics

_TOPICS_CACHED = 16_384  # More than `limits.streams` by default. Each costs 400 bytes.
_DEEPEST_NAME = 32  # Levels. Delivery refuses a longer name.


class Place(NamedTuple):
    """Where a topic leads.

    prefix: what it gives to a stream's name, or None if the filters have no wildcard.
    inlets: the numbers of the filters of `input` that it matches.
    """

    prefix: str | None
    inlets: tuple[int, ...]

    def stream(self, key: Sequence[str] = ()) -> str:
        """The name of the stream with these values of `stream_by`."""
        if not key:
            return topics.MAIN if self.prefix is None else self.prefix
        levels = "/".join(map(topics.as_level, key))
        return levels if self.prefix is None else f"{self.prefix}/{levels}"


class Naming:
    """`inputs` are the pipeline's filters: one, or one for each field of a join.

    filters: those, and any that they need beside them.
    upstream: the pipelines whose outputs they ask for by name.
    """

    def __init__(
        self, inputs: Sequence[str], settings: PipelineSettings, pipelines: Collection[str]
    ) -> None:
        self._pipelines = pipelines
        self._sparkplug = settings.payload == "sparkplug"
        self._keys = len(settings.stream_keys)
        self._inputs = [text.split("/") for text in inputs]
        if self._sparkplug:
            self._inputs += _births(self._inputs[0])
        self.filters = tuple(dict.fromkeys(map("/".join, self._inputs)))
        self.upstream = [levels[1] for levels in self._inputs if self._is_ours(levels)]
        # The wildcards that all the filters have, from the left. A `#` takes all further levels.
        wildcards = [[level for level in each if level in ("+", "#")] for each in self._inputs]
        self._shared = min(map(len, wildcards))
        self._open_ended = all(each[self._shared - 1 :] == ["#"] for each in wildcards)
        self.locate = lru_cache(_TOPICS_CACHED)(self._locate)

    def _locate(self, topic: str) -> Place | None:
        """No wildcard picks up what any sigstream publishes, or is told."""
        levels, inlets = topic.split("/"), []
        ours, named = self._is_ours(levels), []
        for index, wanted in enumerate(self._inputs):
            matched = topics.match(wanted, levels)
            if matched is not None and not (ours and levels[:2] != wanted[:2]):
                inlets.append(index)
                named = matched if self._open_ended else matched[: self._shared]
        if not inlets:
            return None
        if self._sparkplug:
            if (address := sparkplug.address(topic)) is None:
                return None
            parts = (address.group, address.node, address.device)
            return Place(topics.publishable("/".join(p for p in parts if p is not None)), (0,))
        return Place(topics.publishable("/".join(named)) if self._shared else None, tuple(inlets))

    def shard_key(self, stream: str) -> str:
        """Streams with the same key belong on the same replica, as a Sparkplug node's do."""
        return "/".join(stream.split("/")[:2]) if self._sparkplug else stream

    def could_read(self, template: str, writer: "Naming") -> bool:
        """Whether a filter could match the template, filled in with a stream of `writer`."""
        least = 2 if writer._sparkplug else writer._shared
        most = _DEEPEST_NAME if writer._open_ended else least + writer._sparkplug
        if not most + writer._keys:
            template = template.replace(topics.STREAM, topics.MAIN)
        depths = range(least - writer._open_ended + writer._keys, most + writer._keys + 1)
        return any(topics.may_match(text, template, n) for text in self.filters for n in depths)

    def _is_ours(self, levels: list[str]) -> bool:
        if len(levels) < 3 or levels[0] != topics.ROOT:
            return False
        if levels[1] == topics.STATUS or (levels[1], *levels[3:4]) == (topics.CONTROL, "relearn"):
            return True
        # Outputs have a kind and a stream, so sigstream/<pipeline>/<device> is free for inputs.
        deep = len(levels) > 3 or levels[2] == "#"
        return deep and (levels[1] in self._pipelines or levels[2] in topics.KINDS)


def _births(levels: list[str]) -> list[list[str]]:
    """A filter for Sparkplug's data alone also needs the births, which explain the aliases."""
    if levels[2:3] not in (["NDATA"], ["DDATA"]):
        return []
    return [[*levels[:2], levels[2].replace("DATA", "BIRTH"), *levels[3:]]]
