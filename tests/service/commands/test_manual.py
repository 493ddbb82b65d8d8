"""Types the examples of the README, docs/commands.md and examples/intercom, in their order."""

import json
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soundfile

from sigstream.cli import COMMANDS
from sigstream.demo.scene import RATE, simulate
from support.broker import free_port
from support.command import finish, launched, read_until, sigstream


@pytest.fixture
def root(request):
    return request.config.rootpath


@pytest.fixture
def recordings(folder):
    scene, random = simulate(), np.random.default_rng(0)
    soundfile.write("far.wav", scene.far[: RATE // 2], RATE)
    soundfile.write("mic.wav", scene.mic[: RATE // 2], RATE)
    for name, spread in (("readings", 1), ("faulty", 3), ("healthy", 1)):
        rows = (f"{t},{value}" for t, value in enumerate(random.normal(20, spread, 200)))
        Path(f"{name}.csv").write_text("\n".join(["t,value", *rows]))


def type_examples(page, monkeypatch):
    """Runs each line, and gives the first thing that its `watch` printed."""
    ports = (free_port(), free_port())
    with ExitStack() as background:
        for line in "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.S)).splitlines():
            piped, line, saved = re.fullmatch(r"(?:echo (.*) \| )?(.*?)(?: > (.*))?", line).groups()
            words = shlex.split(line)[1:]
            if line.startswith("make "):  # Running it here would run this very test again.
                subprocess.run(["make", "--dry-run", *words], cwd=page.parent, check=True)
            elif words[0] == "serve":
                env = {"SIGSTREAM_HTTP__LISTEN": f"127.0.0.1:{ports[0]}"}
                service = background.enter_context(launched(*words, ports=ports, env=env))
                read_until(service.stderr, '"ready"')
                monkeypatch.setenv("SIGSTREAM_MQTT__URL", f"mqtt://127.0.0.1:{ports[1]}")
            elif words[0] == "watch":
                watcher = background.enter_context(launched(*words))
                read_until(watcher.stderr, "watching")
            elif words[0] == "demo" or "--broker" in words:
                # Other tests play the demo and listen to a broker. Here only the options are tried.
                assert sigstream(*words, "--help").status == 0
            elif piped:
                with launched(*words) as process:
                    outcome = finish(process, piped)
                assert outcome.of_kind("estimate") if words[0] == "run" else outcome.status == 0
            else:
                outcome = sigstream(*words)
                assert outcome.status == 0, (line, outcome.err)
                if saved:
                    Path(saved).write_text(outcome.out)
        return next(line for line in watcher.stdout if "/_status/" not in line)


def test_the_readmes_examples_work(root, folder, monkeypatch):
    watched = type_examples(root / "README.md", monkeypatch)
    assert "sigstream/sensors/estimate/kitchen  #0  t = 0  value = 21.5" in watched


def test_the_manuals_examples_work(root, recordings, monkeypatch):
    watched = type_examples(root / "docs" / "commands.md", monkeypatch)
    assert "sigstream/sensors/estimate/kitchen  #0  t = 0  value = " in watched
    assert json.loads(Path("messages.jsonl").read_text().splitlines()[-1])["seq"] == 199
    assert Path("readings.png").read_bytes().startswith(b"\x89PNG")
    assert soundfile.info("cleaned.wav").frames == RATE // 2


def test_the_intercom_example_works(root, recordings, monkeypatch):
    example = root / "examples" / "intercom"
    shutil.copy(example / "config.toml", ".")
    watched = type_examples(example / "README.md", monkeypatch)
    lines = Path("messages.jsonl").read_text().splitlines()
    first = next(line for line in lines if '"kind":"decision"' in line)
    assert f"decision/door  #0  t = {json.loads(first)['t']:g}  quiet" in watched


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_command(root, name):
    assert f"`{name}`" in (root / "docs" / "commands.md").read_text()
