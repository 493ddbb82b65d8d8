import pytest

RIVER = """\
[pipelines.river]
input = "gauges/+/flow"
fields = ["volume"]
[[pipelines.river.stages]]
type = "kalman"
F = 1
H = 1
Q = 1469.1
R = 15099
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with river.toml and flow.csv in it."""
    (tmp_path / "river.toml").write_text(RIVER)
    (tmp_path / "flow.csv").write_text("year,volume\n1871,1120\n1872,1160\n1873,963\n1874,1210\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path
