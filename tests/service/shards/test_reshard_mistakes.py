"""Starts and moves that would lose messages, or handle them twice, are refused with advice."""

import shutil
from contextlib import closing

import pytest

from sigstream.config.file import check_config
from sigstream.delivery.store import Store
from sigstream.errors import UserError
from sigstream.server import Service
from sigstream.shards import reshard as steps
from sigstream.shards.claim import claim, remember
from sigstream.shards.shard import Shard
from support.broker import MOSQUITTO, Mosquitto
from support.sessions import has_session

PIPELINES = {"p": {"input": "in/+", "stages": [{"type": "level", "frame_ms": 10}]}}


class Site:
    """Two replicas that have served, and a third folder."""

    def __init__(self, folder, url):
        self.url = url
        self.folders = [folder / f"state{number}" for number in range(4)]
        for number in range(2):
            self.start(number, 2)

    def config(self, client_id="plant"):
        mqtt = {"url": self.url, "client_id": client_id}
        return check_config({"mqtt": mqtt, "state": {"sync": False}, "pipelines": PIPELINES})

    def start(self, number, total, **options):
        with closing(Store(self.folders[number])) as store:
            client_id, facts = claim(store, self.config(**options).mqtt, Shard(number, total))
            remember(store, **facts)
        return client_id

    def reshard(self, total, order=(0, 1, 2), timeout_s=60):
        lines = []
        folders = [self.folders[number] for number in order]
        steps.reshard(self.config(), folders, total, timeout_s, lines.append)
        return lines


@pytest.fixture
def site(tmp_path, mosquitto):
    return Site(tmp_path, mosquitto.url)


def test_the_service_refuses_another_shard_and_names_the_command(serve):
    service = serve('[pipelines.p]\ninput = "in/+"\nstages = [{type = "unruly"}]').start()
    service.stop()
    service.arguments = ["--shard", "sigstream-0/2"]
    assert service.launch().wait() == 1
    assert "holds the streams of shard 0/1, so it can't serve shard 0/2" in service.log
    assert "sigstream reshard" in service.log


def test_replicas_need_a_broker_in_common(tmp_path):
    config = check_config({"pipelines": PIPELINES})
    with pytest.raises(UserError, match=r"add an \[mqtt\] table"):
        Service(config, Shard(0, 2))
    with pytest.raises(UserError, match=r"add an \[mqtt\] table"):
        steps.reshard(config, [tmp_path], 2, 1, print)


@pytest.mark.parametrize(
    ("order", "advice"),
    [
        ((0, 1), "takes 3 state folders, not 2"),
        ((0, 1, 2, 3), "takes 3 state folders, not 4"),
        ((1, 0, 2), "holds the streams of shard 1/2, and should hold those of 0/2"),
        ((0, 2, 1), "holds no streams, and should hold those of 1/2"),
        ((2, 0, 1), "holds no store"),
        ((0, 1, 1), "named twice"),
    ],
)
def test_wrong_folders_change_nothing(site, order, advice):
    with pytest.raises(UserError, match=advice):
        site.reshard(3, order)
    assert [site.start(number, 2) for number in range(2)] == ["plant", "plant-1"]


def test_a_running_replica_stops_the_move(site):
    with closing(Store(site.folders[1])), pytest.raises(UserError, match="another sigstream"):
        site.reshard(3)


def test_a_replica_that_was_added_without_a_move_is_found_out(site):
    site.start(2, 3)
    with pytest.raises(UserError, match="shard 2/3, and should hold none yet"):
        site.reshard(3)
    shutil.rmtree(site.folders[2])
    site.reshard(3)
    assert "3 replicas already" in site.reshard(3)[0]


def test_a_new_replica_must_use_the_session_that_was_opened_for_it(site):
    site.reshard(3)
    with pytest.raises(UserError, match="'plant-2', not 'other-2'"):
        site.start(2, 3, client_id="other")
    assert site.start(2, 3) == "plant-2"


def test_no_replica_starts_during_a_move_and_no_other_move_does(site, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(steps, "hand_over", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            site.reshard(3)
    for number, total in [(0, 2), (0, 3), (2, 3)]:
        with pytest.raises(UserError, match=r"reshard --to 3` again"):
            site.start(number, total)
    for total, order in [(2, (0, 1, 2)), (3, (0, 2, 1)), (3, (0, 1, 3)), (3, (0, 1))]:
        with pytest.raises(UserError, match="from 2 to 3 replicas is unfinished"):
            site.reshard(total, order)
    site.reshard(3)
    assert site.start(0, 3) == "plant"


@pytest.mark.skipif(MOSQUITTO is None, reason="Mosquitto is not installed")
def test_without_the_broker_or_its_marker_the_old_replicas_can_still_start(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite in/#\ntopic write sigstream/#\n")
    with Mosquitto(tmp_path / "broker", f"allow_anonymous true\nacl_file {rules}") as broker:
        site = Site(tmp_path, broker.url)
        with pytest.raises(UserError, match=r"doesn't let us use sigstream/_status/_reshard/\+"):
            site.reshard(3, timeout_s=0.5)
        assert has_session(broker, "plant-2")
        site.reshard(2)
        assert has_session(broker, "plant-1")
        assert not has_session(broker, "plant-2")
    with pytest.raises(UserError, match=r"can't reach the broker.*run this again"):
        site.reshard(3)
    assert [site.start(number, 2) for number in range(2)] == ["plant", "plant-1"]
    with pytest.raises(UserError, match="holds no streams"):
        site.start(2, 3)
