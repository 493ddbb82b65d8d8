"""What a user sees while kernels compile."""

import io
import pickle
import sys
import time

import pytest

from sigstream.config.file import load_config
from sigstream.monitoring import compiling
from sigstream.streams.route import build_routes
from sigstream_hardware.jit import progress, warming


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_progress_until_the_kernel_is_ready(monkeypatch):
    monkeypatch.setattr(compiling, "QUIET_S", 0.05)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    said = []
    with compiling.showing_progress(), compiling.announcing_compilation(said.append):
        progress.report("sigstream_pipelines.echo.canceller")
        progress.report("sigstream_pipelines.echo.gauge")
        while "echo.gauge" not in terminal.getvalue():  # No news is needed for it to appear.
            time.sleep(0.01)
        progress.report(None)
        *_, shown, cleared, rest = terminal.getvalue().split("\r")
    assert shown.rstrip().endswith(" s, function 2, echo.gauge")
    assert (cleared, rest) == (" " * len(shown.rstrip()), "")
    assert said == [compiling.NOTICE]


@pytest.mark.parametrize(("stream", "quiet_s"), [(Terminal, 1e3), (io.StringIO, -1)])
def test_a_short_wait_and_a_file_get_no_progress(monkeypatch, stream, quiet_s):
    monkeypatch.setattr(compiling, "QUIET_S", quiet_s)
    monkeypatch.setattr(sys, "stderr", stderr := stream())
    with compiling.showing_progress():
        progress.report("sigstream_pipelines.echo.canceller")
    assert not stderr.getvalue()


def test_every_stage_can_be_sent_to_the_second_process(monkeypatch, request):
    routes = build_routes(load_config(request.config.rootpath / "deploy/image/kernels.toml"))
    pipelines, jobs = [route.pipeline for route in routes.values()], []
    monkeypatch.setattr(warming, "warm", jobs.extend)
    compiling.warm_up(pipelines, print)
    assert len(pickle.loads(pickle.dumps(jobs))) == sum(len(it.steps) for it in pipelines)
