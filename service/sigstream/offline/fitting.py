"""A pipeline with one stage still to be learnt: reads that stage's signal, and writes the TOML."""

from array import array
from collections import defaultdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from sigstream.commands.terminal import WarningMeter, say
from sigstream.config.keys import Config
from sigstream.offline.replay import Replay
from sigstream.offline.tap import TAP, tap_beside
from sigstream.streams.route import Route
from sigstream_pipelines import BadInput, Block
from sigstream_pipelines.stage import Names

Table = dict[str, Any]


class Draft:
    """The pipeline's first stage of type `kind` is the one to learn; if none is, one is added."""

    def __init__(self, config: Config, name: str, kind: str) -> None:
        self._config, self._name = config, name
        stages = config.pipelines[name].stages
        self._index = next((i for i, s in enumerate(stages) if s.get("type") == kind), len(stages))
        self.table: Table = dict(stages[self._index]) if stages[self._index :] else {"type": kind}

    @property
    def key(self) -> str:
        return f"pipelines.{self._name}.stages[{self._index}]"

    def read(self, path: Path) -> tuple[Block, Names]:
        """All that the stage would be given in a run of this file, and its channels' names.

        If the file has several streams, that is for the longest.
        """
        route = self._tapped_route()
        streams: defaultdict[str, tuple[array[float], array[float]]]
        streams, block = defaultdict(lambda: (array("d"), array("d"))), None
        replay = Replay(route, path)
        for name, event in chain.from_iterable(replay.batches()):
            if event.kind == TAP:
                block, (values, times) = event.fields["block"], streams[name]
                values.frombytes(block.values.tobytes())
                times.frombytes(block.t.tobytes())
        replay.report()
        if block is None:
            raise BadInput(f"{path} is too short for any sample to reach the stage")
        longest = max(streams, key=lambda name: len(streams[name][1]))
        if len(streams) > 1:
            say(f"{path} has {len(streams):,} streams; fitting the longest, {longest}")
        values, times = streams[longest]
        whole = Block.of(np.reshape(values, (len(times), -1)), times, block.rate, block.dtype)
        return whole, route.pipeline.steps[-1].context.names

    def toml(self, fitted: Table) -> str:
        """A config of this pipeline alone. The other tables are left out: they may hold secrets."""
        pipeline = self._config.pipelines[self._name].model_dump(exclude_defaults=True)
        pipeline["stages"][self._index : self._index + 1] = [fitted]
        limits = self._config.limits.model_dump(exclude_defaults=True)
        tables = {**({"limits": limits} if limits else {}), "pipelines": {self._name: pipeline}}
        return tomlkit.dumps(tables)

    def _tapped_route(self) -> Route:
        # The table isn't complete yet, so a stage that takes any signal holds its place.
        model = "gps" if self.table.get("model") == "gps" else "level"
        reading = {key: self.table.get(key) for key in ("source", "std_field")}
        stand_in = {"type": "kalman", "model": model, **reading}
        settings = self._config.pipelines[self._name]
        shortened = settings.model_copy(
            update={"stages": [*settings.stages[: self._index], stand_in]}
        )
        config = self._config.model_copy(update={"pipelines": {self._name: shortened}})
        route = Route(self._name, config, WarningMeter(), None)
        route.pipeline.steps[-1] = tap_beside(route.pipeline.steps[-1])
        return route
