import shutil
import subprocess
from contextlib import ExitStack

import pytest

from support.brokers import Aedes, Amqtt, RabbitMq


def _needs(kind):
    if not kind.installed:
        pytest.skip(f"{kind.__name__} is not installed; .ci/run and .ci/brokers show how")
    return kind


@pytest.fixture
def aedes(tmp_path):
    """Starts one, with the options given."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(_needs(Aedes)(tmp_path / "aedes", **options))


@pytest.fixture
def amqtt(tmp_path):
    """Starts one, with the options given."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(_needs(Amqtt)(tmp_path / "amqtt", **options))


@pytest.fixture(scope="session")
def rabbitmq(tmp_path_factory):
    """It is slow to start, so tests share it. It refuses all that has `secret` in its topic."""
    folder, allowed = tmp_path_factory.mktemp("rabbitmq"), "^(?!.*secret)"
    with _needs(RabbitMq)(folder, read=allowed, write=allowed) as broker:
        yield broker


@pytest.fixture
def tls(tmp_path):
    """A folder with `broker.pem`, which vouches for itself as 127.0.0.1, and `broker.key`."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    key = [
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-keyout",
        "broker.key",
    ]
    name = ["-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1", "-out", "broker.pem"]
    command = ["openssl", "req", "-x509", *key, *name]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    return tmp_path
