import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support.broker import MOSQUITTO, Mosquitto
from support.service import Client, Served

# Seeded, and without deadlines, since an example's first call may compile a kernel.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data with known answers, which the project doesn't ship."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SIGSTREAM_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the outside data is absent; set SIGSTREAM_TEST_DATA to its folder")
    return folder


@pytest.fixture
def mosquitto(tmp_path):
    """A running Mosquitto, with `port` and `url`."""
    if MOSQUITTO is None:
        pytest.skip("Mosquitto is not installed, so the tests with a real broker can't run")
    with Mosquitto(tmp_path / "broker") as broker:
        yield broker


@pytest.fixture
def client(mosquitto):
    """A client of that broker, collecting every output."""
    with Client(mosquitto.port) as connected:
        yield connected


@pytest.fixture
def serve(tmp_path, mosquitto):
    """Makes `Served` objects for that broker, and kills what is left of them afterwards."""
    made = []

    def make(config, url=mosquitto.url, **options):
        made.append(Served(tmp_path / f"service{len(made)}", url, config, **options))
        return made[-1]

    yield make
    for service in made:
        service.kill()
