"""The commands of docs/operations.md."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from sigstream.shards.shard import owner

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.DOTALL)
LINES = "".join(BLOCKS).splitlines()


def test_the_files_that_docker_and_kubectl_are_given_exist():
    paths = re.findall(r"-f (\S+)", " ".join(LINES))
    assert len(paths) >= 4
    assert [path for path in paths if not (ROOT / path).is_file()] == []


def test_two_replicas_start_each_with_its_own_refusals_and_become_three(
    tmp_path, mosquitto, client
):
    (tmp_path / "config.toml").write_text(
        f'[mqtt]\nurl = "{mosquitto.url}"\n'
        '[pipelines.p]\ninput = "in/+"\nstages = [{type = "level", frame_ms = 10}]\n'
    )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shell = {"shell": True, "cwd": tmp_path, "env": {**os.environ, "PATH": path}, "text": True}
    serves = [re.sub(r":94\d\d", ":0", line) for line in LINES if "sigstream serve" in line]
    (reshard,) = (line for line in LINES if line.startswith("sigstream reshard"))

    with ExitStack() as stack:
        for line in serves:
            replica = subprocess.Popen(f"exec env {line}", stderr=subprocess.PIPE, **shell)
            stack.enter_context(replica)
            stack.callback(replica.terminate)
            assert any('"ready"' in entry for entry in replica.stderr)
        too_long = {owner(name, 2): name for name in (letter * 300 for letter in "abcdefgh")}
        for name in too_long.values():
            client.send(f"in/{name}", "1")
        for stream in ("_refused", "_refused/1"):
            (error,) = client.outputs(f"sigstream/p/error/{stream}", 1)
            assert error["code"] == "limit"
    assert "--shard I/3" in subprocess.check_output(reshard, **shell)
