"""The config as editors save it and people mistype it."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.config.file import load_config, override
from sigstream.errors import UserError
from sigstream_pipelines import ConfigError

CLEAN = """\
# café
[pipelines.river]
input = "gauges/+"
rate = 0.5
[[pipelines.river.stages]]
type = "level"
"""
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "spaces and blank lines": CLEAN.replace("\n", "  \n \n").encode(),
    "comments after values": CLEAN.replace("\n", " # 表 ✅\n").encode(),
    "a number as text": CLEAN.replace("0.5", '"0.5"').encode(),
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("río (copy 2)") / "config.TOML"

    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(load, form):
    assert load(FORMS[form]) == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (CLEAN.encode("cp1252"), "save it as UTF-8"),
        (f"```toml\n{CLEAN}```", "line 1.*remove the ```"),
        (CLEAN.replace("input ", "input\xa0"), "line 3.*no-break"),
        (CLEAN.replace('"level"', "“level”"), "line 6.*straight quotes"),
        (CLEAN.replace('"level"', "level"), "line 6.*put text in quotes"),
        (CLEAN.replace("0.5", "0,5"), "line 4.*decimals with a point"),
        (CLEAN.replace("0.5", ".5"), "line 4.*decimals with a point"),
        (CLEAN.replace("0.5", ""), "line 4.*no value"),
        (CLEAN.replace("rate =", "rate:"), "line 4.*key = value"),
        (CLEAN + "suppress = True\n", "line 7.*lower case"),
        (CLEAN + '[state]\ndir = "C:\\Users"\n', "line 8.*single quotes"),
        (CLEAN + "[pipelines.river.stages]\n", "line 7.*double brackets"),
        ("a = " + "[" * 5000, "nested too deep"),
        ("a = " + "9" * 5000, "too long"),
        ("", "pipelines: there are none"),
        (CLEAN.replace('input = "gauges/+"', ""), "pipelines.river.input: this key is required"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_a_slip_gets_its_place_and_its_fix(load, content, advice):
    with pytest.raises((UserError, ConfigError), match=advice):
        load(content)


def test_a_broken_line_is_not_repeated_since_it_may_be_secret(load):
    with pytest.raises(UserError, match="put text in quotes") as failure:
        load("[mqtt]\npassword = hunter2\n")
    assert "hunter2" not in str(failure.value)


def test_the_environment_overrides_keys():
    tables = {"pipelines": {"my-river": {"stages": [{"Q": 1}]}}}
    environment = {
        "SIGSTREAM_MQTT__PASSWORD": "1234",
        "SIGSTREAM_LIMITS__STREAMS": "5",
        "SIGSTREAM_PIPELINES__MY_RIVER__STAGES__0__Q": "[1, 2.5]",
        "SIGSTREAM_PORT": "set by Kubernetes",
    }
    override(tables, environment)
    assert tables == {
        "mqtt": {"password": "1234"},
        "limits": {"streams": 5},
        "pipelines": {"my-river": {"stages": [{"Q": [1, 2.5]}]}},
    }


@given(st.integers(0, len(CLEAN)), st.integers(0, 5), st.text("[]{}=\"'\\.,#\n\0a1 ", max_size=5))
def test_any_typing_mistake_is_taken_or_explained(load, at, removed, typed):
    with suppress(UserError, ConfigError):
        assert load(CLEAN[:at] + typed + CLEAN[at + removed :]).pipelines
