import pytest

from sigstream.config.credentials import load_credentials
from sigstream.config.file import load_config
from sigstream.streams.route import build_routes
from sigstream_pipelines import ConfigError

RIVER = """
[pipelines.river]
input = "gauges/+/flow"
[[pipelines.river.stages]]
type = "kalman"
F = 1
H = 1
Q = 1
R = 2
"""
MQTT = '[mqtt]\nurl = "mqtt://localhost"\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "config.toml").write_text(text)
        config = load_config(tmp_path / "config.toml")
        if config.mqtt:
            load_credentials(config.mqtt)
        return config, build_routes(config)

    return load


@pytest.mark.parametrize(
    ("text", "key", "problem"),
    [
        ("", "pipelines", "sigstream init"),
        ("[mqt]\n" + RIVER, "mqt", "did you mean 'mqtt'"),
        (MQTT + 'clientid = "a"' + RIVER, "mqtt.clientid", "did you mean 'client_id'"),
        (MQTT.replace("mqtt:", "http:") + RIVER, "mqtt.url", "mqtt://host:1883"),
        (MQTT.replace("host", "host:99999") + RIVER, "mqtt.url", "mqtt://host:1883"),
        (MQTT + 'ca_file = "ca"' + RIVER, "mqtt.ca_file", "mqtts://"),
        (
            MQTT.replace("mqtt:", "mqtts:") + 'ca_file = "no"' + RIVER,
            "mqtt.ca_file",
            "No such file",
        ),
        (MQTT + 'password = "x"' + RIVER, "mqtt.username", "needs a user name"),
        (MQTT + 'username = "u"\npassword_file = "no"' + RIVER, "mqtt.password_file", "can't read"),
        (MQTT + 'client_id = "a/#"' + RIVER, "mqtt.client_id", "without '/'"),
        ('[http]\nlisten = "9464"' + RIVER, "http.listen", "host:port"),
        ('[state]\ndir = "~nobody9/x"' + RIVER, "state.dir", "no such home folder"),
        ('[state]\ndir = "a\\u0000"' + RIVER, "state.dir", "NUL"),
        (RIVER.replace("input", 'time = ""\ninput'), "pipelines.river.time", "at least 1"),
        ("[limits]\nstreams = 0" + RIVER, "limits.streams", "greater than 0"),
        (RIVER.replace("input", "imput"), "pipelines.river.imput", "did you mean 'input'"),
        (RIVER.replace("/+/", "/a+/"), "pipelines.river.input", "stand alone"),
        (RIVER.replace("/+/", "/#/"), "pipelines.river.input", "only come last"),
        (RIVER.replace("gauges", "$share/g"), "pipelines.river.input", "--shard"),
        (RIVER.replace("gauges/+/flow", "sigstream/river/#"), "pipelines.river.input", "feed back"),
        (RIVER.replace("river", '"a/b"'), "pipelines.a/b", "goes into topics"),
        (RIVER.replace("[[", "[").replace("]]", "]"), "pipelines.river.stages", "double brackets"),
        (RIVER.replace("input", 'timezone = "Mars"\ninput'), "pipelines.river.timezone", "Paris"),
        (RIVER.replace("kalman", "kalmann"), "pipelines.river.stages[0].type", "mean 'kalman'"),
        (RIVER + 'source = "level"', "pipelines.river.stages[0].source", "no earlier stage"),
        (RIVER.replace("Q =", "q ="), "pipelines.river.stages[0].q", "did you mean 'Q'"),
        (RIVER.replace("H = 1", "H = [[1, 2]]"), "pipelines.river.stages[0].H", "1"),
        (RIVER.replace("Q = 1", "Q = -1"), "pipelines.river.stages[0].Q", "positive semidefinite"),
    ],
)
def test_a_mistake_names_the_key_and_the_fix(load, text, key, problem):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert caught.value.key == key
    assert problem in caught.value.problem


def test_the_environment_overrides_keys(load, monkeypatch):
    monkeypatch.setenv("SIGSTREAM_MQTT__URL", "mqtts://[::1]")
    monkeypatch.setenv("SIGSTREAM_MQTT__USERNAME", "007")
    monkeypatch.setenv("SIGSTREAM_MQTT__PASSWORD", "1234")
    monkeypatch.setenv("SIGSTREAM_LIMITS__STREAMS", "7")
    monkeypatch.setenv("SIGSTREAM_PIPELINES__RIVER__STAGES__0__R", "9.5")
    config, _ = load(RIVER)
    assert config.mqtt.address == "mqtts://[::1]:8883"
    credentials = load_credentials(config.mqtt)
    assert (credentials.username, credentials.password) == ("007", "1234")
    assert (config.limits.streams, config.pipelines["river"].stages[0]["R"]) == (7, 9.5)


def test_paths_start_from_the_config_file(load, tmp_path):
    assert load(RIVER)[0].state.dir == tmp_path / "state"


@pytest.mark.parametrize(
    "mqtt",
    [
        'url = "mqtt://me:hunter2@host:port"',
        'url = "mqtt://host"\npasword = "hunter2"',
        'url = "mqtt://host"\nusername = "me"\npassword = ["hunter2"]',
    ],
)
def test_errors_repeat_no_secret(load, mqtt):
    with pytest.raises(ConfigError) as caught:
        load(f"[mqtt]\n{mqtt}{RIVER}")
    assert "hunter2" not in str(caught.value)


def test_only_keys_that_shape_results_count_as_a_change(load):
    def fingerprint(text):
        return load(text)[1]["river"].fingerprint

    harmless = RIVER.replace("F = 1\nH = 1", "H = 1.0\nF = 1").replace("input", "queue = 3\ninput")
    assert (
        fingerprint(RIVER) == fingerprint(harmless) != fingerprint(RIVER.replace("R = 2", "R = 3"))
    )
