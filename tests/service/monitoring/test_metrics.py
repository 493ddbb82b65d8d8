"""The quick series give the scrape that prometheus_client's own would."""

import numpy as np
import pytest
from prometheus_client import generate_latest

from sigstream.monitoring.metrics import Metrics
from sigstream_pipelines import Event, Metric


def lines(metrics, name):
    return [line for line in generate_latest(metrics.registry).decode().split("\n") if name in line]


@pytest.mark.parametrize(
    ("kind", "method"), [("counter", "inc"), ("gauge", "set"), ("histogram", "observe")]
)
def test_a_scrape_is_that_of_the_librarys_series(kind, method):
    metric = Metric("trial", "A trial.", kind, (0.5, 1, 2))
    values = (np.random.default_rng(0).integers(0, 12, 100) / 4).tolist()
    ours, theirs = Metrics(), Metrics()
    for value in values[:50]:
        ours.meter('a"b').record(metric, value)
    ours.meter('a"b').record_each(metric, values[50:])
    for value in values:
        getattr(theirs.family(metric, "pipeline").labels('a"b'), method)(value)
    assert len(lines(ours, "trial")) >= 3
    assert lines(ours, "trial") == lines(theirs, "trial")


def test_a_warning_is_not_counted_as_a_message_turned_away():
    metrics = Metrics()
    metrics.meter("p").refused(Event.warning("mind this").fields)
    assert 'sigstream_warnings_total{pipeline="p"} 1.0' in lines(metrics, "warnings")
    assert all(line.endswith(" 0.0") for line in lines(metrics, "errors_total{"))
