"""The command line, run in this process or in one of its own."""

import io
import json
import os
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

from sigstream.cli import main
from support.broker import free_port

# The same as `python -m sigstream`, but the usual ports are left to whoever else wants them.
_ON_FREE_PORTS = """
import os, signal, sys
from sigstream.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts deaf to it.
if sys.argv[1] in ("demo", "serve"):
    from sigstream.demo import call
    from sigstream.mqtt import embedded
    call.USUAL_HTTP_PORT, embedded.USUAL_PORT = map(int, os.environ["TEST_PORTS"].split())
main()
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def messages(self):
        return [json.loads(line) for line in self.out.splitlines()]

    def of_kind(self, kind):
        return [message for message in self.messages if message["kind"] == kind]


def sigstream(*words):
    out, err = io.StringIO(), io.StringIO()
    argv = ["sigstream", *map(str, words)]
    with (
        patch.multiple(sys, argv=argv, unraisablehook=None),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
            status = 0
        except SystemExit as ending:
            status = ending.code or 0
    if isinstance(status, str):
        return Outcome(1, out.getvalue(), f"{err.getvalue()}{status}\n")
    return Outcome(status, out.getvalue(), err.getvalue())


def refusal(*words):
    """The last words of a command that must fail as the user's mistake."""
    outcome = sigstream(*words)
    assert outcome.status == 1, outcome
    return outcome.err.splitlines()[-1]


@contextmanager
def launched(*words, ports=None, env=None, cwd=None):
    """A running command with pipes. `ports` stand in for the usual HTTP and MQTT ones."""
    ports = ports or (free_port(), free_port())
    with subprocess.Popen(
        [sys.executable, "-c", _ON_FREE_PORTS, *map(str, words)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env={**os.environ, "TEST_PORTS": "{} {}".format(*ports), **(env or {})},
        cwd=cwd,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, input=None):
    out, err = process.communicate(input, timeout=240)
    return Outcome(process.returncode, out, err)


def read_until(pipe, text):
    """Everything up to the first line that has `text`."""
    seen = ""
    for line in pipe:
        seen += line
        if text in line:
            return seen
    raise AssertionError(f"it ended without saying {text!r}:\n{seen}")
