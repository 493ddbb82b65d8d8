"""The stage `copy`, which publishes what it is given, so that tests see just what a stream made."""

import pytest

from sigstream_pipelines import BadInput, Event, Output, Stage, StageConfig, registry

REFUSED, BREAKS = -400, -500


class CopyConfig(StageConfig):
    relearns: bool = False

    @property
    def learns(self):
        return self.relearns

    def signals(self, context):
        return {}

    def create(self, context):
        return Copy()


class SoundCopyConfig(CopyConfig):
    reads_audio = True
    far_channels: int = 1

    @property
    def first_field_columns(self):
        return self.far_channels

    @property
    def default_fields(self):
        return ("far", "mic")


class Copy(Stage):
    def __init__(self):
        self.seen = 0

    def process(self, block):
        if (block.values == REFUSED).any():
            raise BadInput("that value is refused")
        self.seen += len(block)
        if (block.values == BREAKS).any():
            raise ZeroDivisionError("halfway through")
        fields = {"t": block.t, "x": block.values, "seen": self.seen, "rate": block.rate}
        warnings = [Event.warning("three so far")] if self.seen == 3 and block.rate == 3 else []
        return Output(events=[Event("estimate", fields), *warnings])

    def relearn(self):
        self.seen = 0

    def save(self):
        return {"seen": self.seen}

    def restore(self, state):
        self.seen = state["seen"]


@pytest.fixture(autouse=True, scope="module")
def _copy_stages():
    find = registry._find
    ours = {"copy": CopyConfig, "sound-copy": SoundCopyConfig}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "_find", lambda name: ours.get(name) or find(name))
        yield
