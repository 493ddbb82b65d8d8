"""A real Dask scheduler and worker processes on loopback, and jobs that show what happens there."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from support.broker import free_port, wait_for

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    """Nothing runs until it is started."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.scheduler, self.workers = None, []

    def start_scheduler(self):
        self.scheduler = self._launch("scheduler", "--port", str(self.port))
        wait_for(self._listening, "the Dask scheduler to listen")

    def start_workers(self, count):
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(self.folder)]
        self.workers += [self._launch("worker", self.address, *options) for _ in range(count)]

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()

    def _launch(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *ON_LOOPBACK]
        env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
        with (self.folder / "dask.log").open("a") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, env=env)

    def _listening(self):
        assert self.scheduler.poll() is None, (self.folder / "dask.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.workers, *filter(None, [self.scheduler]))


def stall_once(marker, function, *arguments):
    """The first process to run this writes its id to `marker`, and hangs until it is killed."""
    try:
        with marker.open("x") as file:
            file.write(f"{os.getpid()}\n")
    except FileExistsError:
        return function(*arguments)
    return time.sleep(600)


def stalled_process(marker):
    wait_for(lambda: marker.exists() and marker.read_text().endswith("\n"), "a job to stall")
    return int(marker.read_text())


def only_in(process_id):
    assert os.getpid() == process_id, "the wrong process"
    return "fine"
