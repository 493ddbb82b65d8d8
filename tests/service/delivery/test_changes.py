"""A crash, and then a start with another config: no `seq` may stand for two outputs."""

import json
from contextlib import closing

import pytest

from sigstream.config.file import check_config
from sigstream.delivery.store import Store
from sigstream.delivery.timers import Clocks
from sigstream.monitoring.metrics import Metrics
from sigstream.streams.route import build_routes
from support.histories.broker import HANG_UP, Broker
from support.histories.life import Life
from support.streams import LEVEL

FIRST = {"p": {"input": "in", "stages": [LEVEL]}}
CHANGED = {"p": {"input": "in", "stages": [LEVEL | {"R": 9}]}}
FLAT = {"p": FIRST["p"] | {"shape": "flat"}}
GONE = {"other": {"input": "elsewhere", "stages": [LEVEL]}}


@pytest.fixture
def live(tmp_path):
    """Runs one life, which ends in a crash, and gives each `seq` that it published."""
    broker = Broker("same ids", HANG_UP, 20, patient=True, abrupt=False)

    def live(pipelines, *payloads, checkpoint=False):
        def settle():
            for _ in range(50):
                life.advance()
                if life.wants_disk:
                    life.write()
                while broker.up:
                    broker.read()
                while broker.down:
                    life.read(20)

        broker.cut()
        config, before = check_config({"pipelines": pipelines}), len(broker.outputs)
        life = Life((config, build_routes(config), Metrics()), store, broker, Clocks())
        settle()
        for payload in payloads:
            broker.accept("in", payload)
        settle()
        if checkpoint:
            life.delivery.dispatcher.checkpoint()
            settle()
        return [json.loads(payload)["seq"] for _, payload in broker.outputs[before:]]

    with closing(Store(tmp_path, sync=False)) as store:
        yield live


@pytest.mark.parametrize("saved", [0, 1])
@pytest.mark.parametrize("later", [[CHANGED], [FLAT], [GONE, CHANGED]])
def test_after_a_crash_a_changed_pipeline_goes_on_above_every_seq(live, later, saved):
    used = live(FIRST, *[b"1"] * saved, checkpoint=True) + live(FIRST, b"2", b"3")
    assert used == list(range(saved + 2))
    *between, last = later
    for pipelines in between:
        assert live(pipelines) == []
    first, *others = live(last, b"4")
    assert first > max(used)
    assert others == [first + 1, first + 2]
    assert live(last) == [first + 2]  # A further crash only repeats.


def test_seq_does_not_step_after_a_clean_stop_or_for_a_pipeline_that_comes_back_the_same(live):
    assert live(FIRST, b"1", checkpoint=True) + live(CHANGED, b"2") == [0, 1]
    assert live(GONE) + live(CHANGED, b"3") == [1, 2]
