"""The command line itself, `init`, `check` and `plan`."""

import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from sigstream.cli import COMMANDS
from support.command import finish, launched, refusal, sigstream


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_explains_itself(name):
    assert re.search(rf"{name} +{COMMANDS[name]}", sigstream("--help").out)
    assert f"Usage: sigstream {name} [OPTIONS]" in sigstream(name, "--help").out


def test_help_loads_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "sigstream", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imports
    assert not re.search("numpy|numba|pydantic", imports)


def test_ctrl_c_in_a_callback_from_c_still_ends_it_quietly():
    script = """
import ctypes, signal
from sigstream import cli
cli._build_app = lambda _: ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
signal.signal(signal.SIGINT, signal.default_int_handler)
cli.main()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (ended.returncode, ended.stderr) == (130, b"")


def test_version():
    assert sigstream("--version") == (0, f"sigstream {version('sigstream')}\n", "")


@pytest.mark.parametrize("words", [["rnu"], ["run"], ["check", "a", "--nope"]])
def test_wrong_usage_has_its_own_status(words):
    outcome = sigstream(*words)
    assert (outcome.status, outcome.out) == (2, "")
    assert "Usage:" in outcome.err


def test_the_starter_config_works_with_its_comments_on_or_off(folder):
    assert sigstream("init").status == 0
    (folder / "one.csv").write_text("21.5\n")
    assert sigstream("run", "sigstream.toml", "one.csv").messages[0]["x"] == [[21.5]]
    starter = (folder / "sigstream.toml").read_text()
    (folder / "full.toml").write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", starter))
    (folder / "password.txt").write_text("secret\n")
    assert "pipeline calls: calls/+ (far, mic) -> echo" in sigstream("check", "full.toml").out


def test_init_never_overwrites(folder):
    before = (folder / "river.toml").read_text()
    assert "river.toml exists and was left alone" in refusal("init", "river.toml")
    assert (folder / "river.toml").read_text() == before


def test_check_describes_a_good_config_and_leaves_no_trace(folder):
    assert sigstream("check", "river.toml").out.splitlines() == [
        "river.toml is valid",
        "broker: embedded",
        "pipeline river: gauges/+/flow (volume) -> kalman",
    ]
    assert not (folder / "state").exists()


def test_check_compiles_nothing(folder, request):
    example = request.config.rootpath / "examples" / "intercom" / "config.toml"
    with launched("check", example, env={"NUMBA_CACHE_DIR": str(folder / "cache")}) as process:
        assert "echo -> level -> kalman -> detect" in finish(process).out
    assert not [*folder.rglob("*.kernel")]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("RR = 1", "pipelines.river.stages[0].RR: unknown key; did you mean 'R'?"),
        ('[mqtt]\nurl = "mqtt://u@h"\npassword_file = "gone"', "mqtt.password_file: can't read"),
        ('[mqtt]\nurl = "mqtts://h"\nca_file = "flow.csv"', "mqtt.ca_file: no PEM certificate"),
        ('"\\u001b[2J" = 1', r"stages[0].\x1b[2J: unknown key"),
    ],
)
def test_check_names_the_key_at_fault(folder, more, cause):
    (folder / "bad.toml").write_text((folder / "river.toml").read_text() + more)
    assert cause in refusal("check", "bad.toml")


@pytest.mark.parametrize(("deadline", "verdict"), [("1ns", "missed: .* of 1 ns"), ("60", "met")])
def test_plan_measures_each_stage_against_the_deadline(folder, deadline, verdict):
    out = sigstream("plan", "river.toml", "--deadline", deadline).out
    assert out.startswith("pipelines.river.stages[0]: kalman\n")
    cost, unit, pace = re.search(r"here +([\d.]+) (.)s a sample, or ([\d,]+) samples", out).groups()
    seconds = float(cost) * {"n": 1e-9, "µ": 1e-6, "m": 1e-3}[unit]
    assert seconds * int(pace.replace(",", "")) == pytest.approx(1, rel=0.01)
    assert re.search(f"deadline here +{verdict}", out)


def test_plan_passes_the_deadline_to_the_emulated_machines(folder, monkeypatch):
    monkeypatch.setattr(
        "sigstream_pipelines.kalman.stage.KalmanConfig.plan",
        lambda _self, _context, deadline: {"machine": f"given {deadline}"},
    )
    assert re.search("machine +given 5e-05", sigstream("plan", "river.toml", "--deadline=50us").out)
    for deadline in ("soon", "0", "nan", "-1ms", ""):
        assert "--deadline should be" in refusal("plan", "river.toml", f"--deadline={deadline}")


def test_a_run_through_kalman_imports_none_of_the_libraries_that_it_has_no_use_for(folder):
    assert sigstream("init").status == 0
    (folder / "one.csv").write_text("21.5\n")
    words = ["run", "sigstream.toml", "one.csv"]
    assert sigstream(*words).status == 0  # Compiling does need them.
    command = [sys.executable, "-X", "importtime", "-m", "sigstream", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numba.core" in imports
    assert not re.search(r"\| +(scipy\.|yaml\.|numpy\.ma\b|rich|asyncio)", imports)
