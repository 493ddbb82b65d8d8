"""The executor with local threads, and the checks on a scheduler's address."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sigstream.config.keys import WorkerSettings
from sigstream.monitoring.metrics import Metrics
from sigstream.workers.dask import run_job, scheduler_address
from sigstream.workers.pool import Stopping, open_workers
from sigstream_pipelines import Block, ConfigError, Pipeline
from support.broker import wait_for


def test_jobs_give_results_and_errors_and_are_timed():
    metrics = Metrics()
    with open_workers(WorkerSettings(), metrics) as workers:
        assert list(workers.map(pow, range(50), [2] * 50)) == [n * n for n in range(50)]
        with pytest.raises(ValueError, match="invalid literal"):
            workers.submit(int, "z", base=10).result()
    value = metrics.registry.get_sample_value
    assert value("sigstream_worker_seconds_count", {"place": "local"}) == 50
    wait_for(lambda: value("sigstream_worker_jobs") == 0)
    assert value("sigstream_worker_fallbacks_total") == 0


def test_threads_run_side_by_side():
    together = threading.Barrier(3)
    with open_workers(WorkerSettings(threads=3), Metrics()) as workers:
        assert sorted(workers.map(together.wait, [30] * 3)) == [0, 1, 2]


def test_a_stream_with_one_job_never_waits_for_a_stream_with_many():
    gate = threading.Event()
    with open_workers(WorkerSettings(threads=1), Metrics()) as workers:
        first = threading.Event()
        many = [workers.submit(first.wait), *(workers.submit(gate.wait) for _ in range(20))]
        first.set()
        with ThreadPoolExecutor(1) as other_stream:
            one = other_stream.submit(workers.submit, int, "7").result()
        try:
            assert one.result(30) == 7
            assert not any(job.done() for job in many[1:])
        finally:
            gate.set()


def test_a_shutdown_leaves_nobody_waiting():
    gate, workers = threading.Event(), open_workers(WorkerSettings(threads=1), Metrics())
    jobs = [workers.submit(gate.wait) for _ in range(3)]
    workers.shutdown(wait=False, cancel_futures=True)
    assert [type(job.exception(0)) for job in jobs] == [Stopping] * 3
    gate.set()
    with pytest.raises(Stopping):
        workers.submit(int)


def test_a_stop_is_not_taken_for_a_stages_fault():
    workers = open_workers(WorkerSettings(), Metrics())
    stage = {"type": "smooth", "method": "ntt", "window": 2, "A": 1, "C": 1, "K": 1, "R": 1}
    chain = Pipeline([stage], executor=workers).start()
    workers.shutdown()
    with pytest.raises(Stopping):
        chain.process(Block.of([1, 2]))


@pytest.mark.parametrize(
    ("given", "used"),
    [
        ("127.0.0.1:8786", "tcp://127.0.0.1:8786"),
        ("tls://dask-scheduler.local:8786/", "tls://dask-scheduler.local:8786"),
        ("tcp://ann:p@ss/w:rd@[::1]:8786", "tcp://[::1]:8786"),
    ],
)
def test_addresses_lose_their_passwords(given, used):
    assert scheduler_address(given) == used


@pytest.mark.parametrize("given", ["", "tcp://ann:hunter2@host", "http://host:1", "host:99999"])
def test_a_bad_address_is_refused_and_not_repeated(given):
    with pytest.raises(ConfigError, match=r"workers\.scheduler: should look like") as caught:
        scheduler_address(given)
    assert "hunter2" not in str(caught.value)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ConfigError, match=r"workers\.scheduler: .*pip install .\.\[dask\]"):
        open_workers(WorkerSettings(scheduler="127.0.0.1:8786"), Metrics())


def test_a_worker_of_another_release_declines():
    with pytest.raises(RuntimeError, match=r"and the service 0\.0\.0"):
        run_job(int, "0.0.0")
