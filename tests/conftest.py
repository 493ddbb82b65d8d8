import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
