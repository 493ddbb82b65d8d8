"""A real broker on a free loopback port, and Mosquitto as the usual one."""

import getpass
import os
import random
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from itertools import cycle, islice

MOSQUITTO = shutil.which(
    "mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin"
)

# A port is chosen well before its server starts, and must stay free across restarts. So each
# test process has ports of its own, below those that the system hands out.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_FIRST_PORT = 12_000 + _WORKER % 10 * 2_000
_PORTS = islice(cycle(range(_FIRST_PORT, _FIRST_PORT + 2_000)), random.randrange(2_000), None)


def free_port():
    for port in islice(_PORTS, 2_000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError(f"no port is free from {_FIRST_PORT} on")


def wait_for(condition, what="the condition", timeout=60):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


class Broker:
    """A broker's process. Each kind gives its `command`, and says whether it is `installed`."""

    environment = None

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        folder.mkdir(parents=True, exist_ok=True)

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                self.command(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=self.environment,
            )
        try:
            wait_for(self._listening, f"{type(self).__name__} to listen", timeout=180)
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self, how=signal.SIGTERM):
        while self.process and self.process.poll() is None:
            self.process.send_signal(how)  # Mosquitto misses one that comes just as it starts.
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(2)
        self.process = None

    def kill(self):
        self.stop(signal.SIGKILL)

    def _listening(self):
        assert self.process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Mosquitto(Broker):
    """Set up as the manual advises. `extra` lines go at the end of its config."""

    installed = MOSQUITTO is not None

    def __init__(self, folder, extra="allow_anonymous true"):
        super().__init__(folder)
        self.configure(extra)

    def command(self):
        return [MOSQUITTO, "-c", self.folder / "mosquitto.conf"]

    def configure(self, extra):
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\n"
            "set_tcp_nodelay true\n"
            "max_queued_messages 0\n"
            "persistence true\n"
            f"persistence_location {self.folder}/\n"
            f"listener {self.port} 127.0.0.1\n"
            f"{extra}\n"
        )

    def restart(self, extra):
        """With other lines, and open to all unless they say otherwise."""
        self.stop()
        self.configure(extra if "allow_anonymous" in extra else f"allow_anonymous true\n{extra}")
        self.start()
