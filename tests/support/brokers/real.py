"""RabbitMQ, aedes and amqtt, each listening on free loopback ports only."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

from support.broker import Broker, free_port

_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
_HOME = Path(os.environ.get("SIGSTREAM_TEST_BROKERS", _CACHE / "sigstream-test-brokers"))
_AEDES = _HOME / "aedes/node_modules/aedes/aedes.js"
_AMQTT = _HOME / "amqtt/bin/amqtt"
# The one on the PATH is a wrapper, which changes to the system's user and folders.
_RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


class Aedes(Broker):
    """`options` are its own, such as `maxTopicLevels`, and a list of `refusedFilters`."""

    installed = _AEDES.exists() and shutil.which("node") is not None

    def __init__(self, folder, **options):
        super().__init__(folder)
        self.options = options

    def command(self):
        script = Path(__file__).with_name("aedes.mjs")
        return ["node", script, _AEDES, str(self.port), json.dumps(self.options)]


class Amqtt(Broker):
    """It also listens for WebSocket, at `websocket_url`. If `anonymous`, it keeps no session.

    Otherwise it lets in any user name.
    """

    installed = _AMQTT.exists()

    def __init__(self, folder, anonymous=True):
        super().__init__(folder)
        self.websocket_url = f"ws://127.0.0.1:{(websocket_port := free_port())}"
        listeners = {
            "websocket": {"type": "ws", "bind": f"127.0.0.1:{websocket_port}"},
            "default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"},
        }
        access = {"allow_anonymous": anonymous}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": access}
        (folder / "amqtt.yaml").write_text(json.dumps({"listeners": listeners, "plugins": plugins}))

    def command(self):
        return [_AMQTT, "-c", "amqtt.yaml"]


class RabbitMq(Broker):
    """With its MQTT plugin, and an epmd of its own. Clients without a name count as `guest`.

    It refuses each client the topics that `read` and `write` don't match. They are regular
    expressions, with '.' for a slash and '*' for a plus.
    """

    installed = _RABBITMQ.exists()

    def __init__(self, folder, read=".*", write=".*"):
        super().__init__(folder)
        self._epmd = None
        guest = {"user": "guest", "vhost": "/"}
        definitions = {
            "users": [{"name": "guest", "password": "guest", "tags": []}],
            "vhosts": [{"name": "/"}],
            "permissions": [guest | {"configure": ".*", "read": ".*", "write": ".*"}],
            "topic_permissions": [guest | {"exchange": "amq.topic", "read": read, "write": write}],
        }
        (folder / "definitions.json").write_text(json.dumps(definitions))
        (folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        (folder / "rabbitmq.conf").write_text(
            "listeners.tcp = none\n"
            f"mqtt.listeners.tcp.default = 127.0.0.1:{self.port}\n"
            "mqtt.prefetch = 100\n"
            "distribution.listener.interface = 127.0.0.1\n"
            f"load_definitions = {folder}/definitions.json\n"
        )
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(free_port()),
            # Idle schedulers would otherwise spin.
            "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"
            " +sbwt none +sbwtdcpu none +sbwtdio none",
            "RUNNING_UNDER_SYSTEMD": "true",  # The script then becomes the server, with no child.
            "RABBITMQ_NODENAME": "rabbit@localhost",
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONF_ENV_FILE": str(folder / "absent"),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(folder / "absent.config"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder),
            "RABBITMQ_LOGS": "-",
        }

    def command(self):
        return [_RABBITMQ]

    def start(self):
        self._starts = self.log.count("startup complete") if (self.folder / "log").exists() else 0
        self._epmd = subprocess.Popen(["epmd"], env=self.environment)
        return super().start()

    def stop(self, *how):
        super().stop(*how)
        if self._epmd:
            self._epmd.kill()
            self._epmd.wait()
        self._epmd = None

    def _listening(self):
        time.sleep(0.1)
        assert self.process.poll() is None, self.log
        return self.log.count("startup complete") > self._starts and super()._listening()
