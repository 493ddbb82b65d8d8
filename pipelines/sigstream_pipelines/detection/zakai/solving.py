"""The keys that say how a hypothesis's density is stepped."""

from typing import Literal, TypeAlias

from pydantic import Field

from sigstream_pipelines.stage import Settings

Scheme: TypeAlias = Literal["fitted", "kushner"]


class MachineSettings(Settings):
    """The `machine` table. A step is one processor's work at one point."""

    axes: int | None = Field(default=None, ge=1)
    asynchronous: bool = False
    step_ns: float = Field(default=100.0, gt=0)


class Solving(Settings):
    scheme: Scheme = "fitted"
    solver: Literal["auto", "direct", "multigrid", "machine"] = "auto"
    cycle: Literal["V", "W"] | None = None
    tolerance: float = Field(default=1e-8, ge=1e-13, le=1e-2)
    machine: MachineSettings = MachineSettings()
