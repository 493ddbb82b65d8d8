"""What the page is given, and who is given it, without a browser."""

import asyncio
import json
import math
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from sigstream.config.file import check_config
from sigstream.config.keys import HttpSettings
from sigstream.monitoring import web
from sigstream.monitoring.live import page
from sigstream.monitoring.live.board import FOLLOWED, LISTED, RECENT, Board
from sigstream.streams.route import build_routes
from sigstream_pipelines import Event

PIPELINE = {"input": "in/+", "stages": [{"type": "level", "frame_ms": 10}]}
ROUTES = build_routes(check_config({"limits": {"streams": 100}, "pipelines": {"p": PIPELINE}}))


def queue(name, glance=lambda: [("level", {"x": 1.0})]):
    stream = SimpleNamespace(glance=glance)
    return SimpleNamespace(route=ROUTES["p"], name=name, stream=stream, busy=False)


def endpoints(board=None, **http):
    return page.endpoints(HttpSettings(**http), board or Board(ROUTES), dict)


def data(board, **query):
    return json.loads(endpoints(board)["/live.json"](web.Request(query, "localhost")).body)


@pytest.mark.parametrize(
    ("listen", "switch", "on"),
    [
        ("127.0.0.1:1", None, True),
        ("[::1]:1", None, True),
        ("localhost:1", None, True),
        ("127.0.0.1:1", False, False),
        ("0.0.0.0:1", None, False),
        ("[::]:1", None, False),
        ("plant.example:1", None, False),
        ("0.0.0.0:1", True, True),
    ],
)
def test_away_from_loopback_the_page_is_off_unless_switched_on(listen, switch, on):
    table = endpoints(listen=listen, page=switch)  # Nothing listens: this is only the table.
    answer = table["/"](web.Request({}, "localhost"))
    assert ("/live.json" in table) == on
    assert answer.status == (200 if on else 404)
    assert on or b"http.page = true" in answer.body


def test_on_loopback_a_foreign_name_is_refused():
    def status(path, host):
        connection = HTTPConnection(url.removeprefix("http://"))
        connection.request("GET", path, headers={"Host": host})
        with connection.getresponse() as response:
            return response.status

    with web.serving(HttpSettings(listen="127.0.0.1:0"), endpoints()) as url:
        for path in ("/", "/live.json"):
            for host in ("localhost:9464", "127.0.0.1", "[::1]:80"):
                assert status(path, host) == 200
            for host in ("other.example", "127.0.0.1.example:9464", "", "[::"):
                assert status(path, host) == 403
        assert status("/live.json?since=soon", "localhost") == 400


async def test_what_is_held_stays_bounded_and_only_followed_streams_are_glanced_at():
    board, glanced = Board(ROUTES), []
    events = [Event("error", {"reason": "x" * 10_000}), Event("decision", {"decision": "up"})]
    for number in range(100):
        board.observe(queue(f"{number}", lambda n=number: glanced.append(n) or []), events)
    assert glanced == list(range(FOLLOWED))
    for number in range(100, 1_000):
        board.observe(queue(f"{number}"), events)
    shown = data(board)
    (pipeline,) = shown["pipelines"]
    assert (pipeline["known"], pipeline["errors"], len(pipeline["streams"])) == (100, 1_000, LISTED)
    assert len(shown["errors"]) == len(shown["decisions"]) == RECENT
    assert len(json.dumps(shown)) < 30_000
    assert board.follow("p", "0") is board.follow("other", "999") is None

    first = board.follow("p", "999")
    for number in range(FOLLOWED):
        board.follow("p", f"{900 + number}")
    assert board.follow("p", "999") is not first


async def test_only_changes_of_decision_are_listed_newest_first():
    board = Board(ROUTES)
    for name in ("up", "up", "down", "down", "up"):
        board.observe(queue("a"), [Event("decision", {"decision": name, "llr": math.inf})])
    shown = data(board, pipeline="p", stream="a")
    assert [row["decision"] for row in shown["decisions"]] == ["up", "down", "up"]
    assert [llr for _, llr in shown["trace"]["decisions"]] == [None] * 5


async def test_the_end_of_a_burst_shows_once_the_stream_is_free():
    board, values = Board(ROUTES), {}
    bursting = queue("a", lambda: [("level", values)])
    for value in range(1_000):
        values.update(x=value, unknown=math.nan)
        board.observe(bursting, [])
    bursting.busy, values["x"] = True, "half changed"
    await asyncio.sleep(0.1)
    bursting.busy, values["x"] = False, 1_000
    await asyncio.sleep(0.1)
    *earlier, (_, last) = data(board, pipeline="p", stream="a")["trace"]["points"]
    assert last == [{"x": 1_000, "unknown": None}]
    assert all(stages[0]["x"] is not None for _, stages in earlier)
    since = str(earlier[-1][0])
    assert len(data(board, pipeline="p", stream="a", since=since)["trace"]["points"]) == 1


async def test_a_stage_whose_glance_fails_is_only_left_out():
    board = Board(ROUTES)
    board.observe(queue("a", lambda: 1 / 0), [])
    assert data(board, pipeline="p", stream="a")["trace"]["points"] == []


async def test_a_stream_that_doubts_its_results_is_flagged_and_listed_first(monkeypatch):
    monkeypatch.setattr("sigstream.monitoring.live.board.DOUBTFUL_CHECK_S", 0)
    board, values = Board(ROUTES), {"doubtful": 1.0}
    for number in range(LISTED + 10):
        board.observe(queue(f"{number}"), [])
    doubting = queue("z", lambda: [("kalman", values)])
    board.observe(doubting, [Event.warning("run fit")])
    (pipeline,) = data(board)["pipelines"]
    assert (pipeline["errors"], pipeline["warnings"]) == (0, 1)
    assert pipeline["streams"][0]["name"] == "z"
    assert [stream["doubtful"] for stream in pipeline["streams"][:2]] == [True, False]
    values.clear()
    board.observe(doubting, [])
    assert not data(board, find="z")["pipelines"][0]["streams"][0]["doubtful"]
