"""The announcements have the keys of Home Assistant's MQTT discovery, and their templates work."""

import json
import re
from types import SimpleNamespace

import pytest
from jinja2 import Environment, StrictUndefined

from sigstream.config.file import check_config
from sigstream.home_assistant import Discovery
from sigstream.streams.route import build_routes
from sigstream_pipelines import Event

KALMAN = {"type": "kalman", "model": "level"}
COMMON = {"name", "unique_id", "state_topic", "value_template", "availability_topic", "device"}
FURTHER = {
    "sensor": {"state_class"},
    "event": {"event_types"},
    "binary_sensor": {"device_class", "payload_on", "payload_off"},
}


def route(*stages, streams=10, **keys):
    pipelines = {"p": {"input": "in/#", "stages": list(stages), **keys}}
    return build_routes(check_config({"limits": {"streams": streams}, "pipelines": pipelines}))["p"]


def announce(route, stream="a"):
    entities = []
    for topic, payload in Discovery("ha", "sigstream/_status/s").notice(route, stream, []):
        component = re.fullmatch(r"ha/(\w+)/sigstream/[A-Za-z0-9_-]+/config", topic)[1]
        entity = json.loads(payload)
        assert COMMON <= set(entity) <= COMMON | FURTHER[component] | {"origin"}
        entities.append(entity | {"component": component})
    return entities


def render(entity, message):
    template = Environment(undefined=StrictUndefined).from_string(entity["value_template"])
    return template.render(value_json=message, this=SimpleNamespace(state="as before"))


def test_each_state_is_a_sensor_of_one_device():
    level, speed = announce(route({"type": "kalman", "model": "constant-velocity"}))
    message = {"x": [[1, 2], [3.5, None]]}
    assert [render(level, message), render(speed, message)] == ["3.5", "None"]
    assert level["device"] == speed["device"]
    assert level["unique_id"] != speed["unique_id"]


@pytest.mark.parametrize("name", ["a.b", "it's", "}} {{ 7 * 7 }}", "back\\", "°C\n"])
def test_a_name_stays_text_in_a_template(name):
    (sensor,) = announce(route(KALMAN, fields=[name], shape="flat"))
    assert (sensor["name"], render(sensor, {name: 4.5})) == (name, "4.5")


def test_a_sensor_ignores_another_stages_estimates():
    first, second = announce(route(KALMAN, KALMAN | {"names": ["slow"]}))
    message = {"names": ["slow"], "x": [[2]]}
    assert [render(first, message), render(second, message)] == ["as before", "2"]


def test_decisions_get_the_entity_that_suits_them():
    (event,) = announce(route({"type": "detect", "method": "anomaly"}))
    fired = json.loads(render(event, {"decision": "anomaly", "field": "c"}))
    assert (event["component"], fired) == ("event", {"event_type": "anomaly", "field": "c"})
    (problem,) = announce(route({"type": "detect", "method": "baseline"}))
    assert problem["component"] == "binary_sensor"
    assert render(problem, {"decision": "abnormal"}) == problem["payload_on"]


def test_streams_whose_names_look_alike_are_kept_apart():
    names = ("a/b", "a b", "a_b", "é", "è")
    assert len({announce(route(KALMAN), name)[0]["unique_id"] for name in names}) == len(names)


def test_a_stream_is_announced_once_and_again_at_a_birth_within_the_limit():
    discovery, limited = Discovery("ha", "status"), route(KALMAN, streams=2)
    assert discovery.notice(limited, "junk", [Event("error", {})]) == []
    first = [discovery.notice(limited, name, []) for name in "abc"]
    assert discovery.notice(limited, "c", []) == discovery.on_birth(b"offline") == []
    assert discovery.on_birth(b"online") == first[1] + first[2]
