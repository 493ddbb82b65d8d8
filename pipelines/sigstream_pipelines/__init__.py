"""Signal processing without I/O: the stage protocol, the chain and the algorithms."""

from sigstream_pipelines.block import Block
from sigstream_pipelines.chain import Chain, ChainBroken, Pipeline
from sigstream_pipelines.errors import BadInput, ConfigError
from sigstream_pipelines.meter import Meter, Metric
from sigstream_pipelines.stage import Context, Event, Limits, Output, Stage, StageConfig, State

__all__ = [
    "BadInput",
    "Block",
    "Chain",
    "ChainBroken",
    "ConfigError",
    "Context",
    "Event",
    "Limits",
    "Meter",
    "Metric",
    "Output",
    "Pipeline",
    "Stage",
    "StageConfig",
    "State",
]
