import numpy as np
import pytest

from sigstream_pipelines import Block, Pipeline
from support.stages import run


def test_nile(data):
    volume = np.loadtxt(data / "kalman/nile.csv", delimiter=",", skiprows=1)[:, 1]
    table = {"type": "kalman", "F": 1, "H": 1, "Q": 1469.1, "R": 15099}
    (event,) = run(Pipeline([table]), Block.of(volume))
    assert event.fields["loglik"] == pytest.approx(-632.5456, abs=5e-5)
    assert event.fields["x"][-1, 0] == pytest.approx(798.3703, abs=5e-5)
