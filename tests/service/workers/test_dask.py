"""A real scheduler with two worker processes: the same bits as here, whatever goes wrong."""

import os
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest

from sigstream.config.keys import WorkerSettings
from sigstream.monitoring.metrics import Metrics
from sigstream.workers.pool import open_workers
from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.smoothing import ArmaModel, smooth_ntt
from support.broker import wait_for
from support.cluster import Dask, only_in, stall_once, stalled_process
from support.smoothing import PAPER
from support.stages import RecordingMeter, joined, run

pytest.importorskip("distributed", reason="the dask extra is not installed")

NTT = {"type": "smooth", "method": "ntt", "window": 700, **PAPER}
SYSTOLIC = {"type": "kalman", "engine": "systolic", "F": 0.9, "H": 1, "Q": 1, "R": 2, "P0": 5}
BLOCK = Block.of(np.random.default_rng(0).normal(size=700))
CONFIG = """
[workers]
scheduler = "tcp://ann:hunter2@127.0.0.1:{port}"
[pipelines.exact]
input = "in/+"
stages = [{{type = "smooth", method = "ntt", window = 20, A = 0.9, C = 1, K = 1, R = 2}}]
"""


class Stalling(Executor):
    """Passes jobs on. The first to start hangs, so that a test can strike in mid-job."""

    def __init__(self, workers, marker):
        self.workers, self.marker = workers, marker

    def submit(self, *job):
        return self.workers.submit(stall_once, self.marker, *job)


def bits(table, kind, executor=None, block=BLOCK):
    meter = RecordingMeter()
    events = run(Pipeline([table], executor=executor, meter=meter), block)
    assert not meter.warnings
    return joined(events, kind, "x").tobytes() + joined(events, kind, "std").tobytes()


def test_the_same_bits_as_workers_come_and_are_killed(tmp_path):
    metrics, expected = Metrics(), bits(NTT, "smoothed")

    def metric(name, **labels):
        return metrics.registry.get_sample_value(f"sigstream_{name}", labels)

    def kill_in_mid_job(marker):
        with ThreadPoolExecutor(1) as stream:
            solving = stream.submit(bits, NTT, "smoothed", Stalling(workers, tmp_path / marker))
            victim = stalled_process(tmp_path / marker)
            dask.kill(next(worker for worker in dask.workers if worker.pid == victim))
            return solving.result()

    with Dask(tmp_path) as dask:
        dask.start_scheduler()
        dask.start_workers(2)
        with open_workers(WorkerSettings(scheduler=dask.address), metrics) as workers:
            wait_for(lambda: metric("dask_workers") == 2, "two workers")
            assert bits(NTT, "smoothed", workers) == expected
            assert metric("worker_seconds_count", place="dask") >= 3
            jobs, short = metric("worker_seconds_count", place="dask"), BLOCK[:20]
            assert bits(SYSTOLIC, "estimate", workers, short) == bits(
                SYSTOLIC, "estimate", None, short
            )
            assert metric("worker_seconds_count", place="dask") > jobs

            assert kill_in_mid_job("one of two") == expected
            assert metric("worker_fallbacks_total") == 0
            assert metric("worker_seconds_count", place="local") == 0

            gate = tmp_path / "gate"
            many = [workers.submit(wait_for, gate.exists) for _ in range(3)]
            with ThreadPoolExecutor(1) as stream:
                overtaking = stream.submit(workers.submit, os.getpid).result()
            gate.touch()
            assert [job.result() for job in (*many, overtaking)] == [True] * 3 + [os.getpid()]

            assert workers.submit(only_in, os.getpid()).result() == "fine"
            assert metric("worker_fallbacks_total") == 1

            assert kill_in_mid_job("the last") == expected
            assert metric("worker_fallbacks_total") > 1
            assert metric("dask_workers") == 0


def test_the_service_loses_no_sample_to_a_scheduler_that_comes_and_goes(serve, client, tmp_path):
    windows = iter(range(100))

    def smooth_a_window():
        z = np.random.default_rng(index := next(windows)).normal(size=20)
        client.send("in/a", {"value": z.tolist()})
        found = client.outputs("sigstream/exact/smoothed/a", index + 1)[index]
        assert found["x"] == smooth_ntt(ArmaModel(0.9, 1, 1, 2), z).x.tolist()
        places = ("local", "dask")
        return [service.metric("sigstream_worker_seconds_count", place=place) for place in places]

    with Dask(tmp_path) as dask:
        service = serve(CONFIG.format(port=dask.port)).start()
        assert smooth_a_window() == [1, 0]
        dask.start_scheduler()
        wait_for(lambda: "has no workers" in service.log)
        assert smooth_a_window() == [2, 0]
        dask.start_workers(1)
        wait_for(lambda: service.metric("sigstream_dask_workers") == 1)
        assert smooth_a_window() == [2, 1]
        earlier = len(service.log)
        dask.kill(dask.scheduler)
        assert smooth_a_window() == [3, 1]
        wait_for(lambda: "out of reach" in service.log[earlier:])
        dask.kill(*dask.workers)
        dask.start_scheduler()
        wait_for(lambda: "has no workers" in service.log[earlier:], "a new connection")
    assert service.metric("sigstream_worker_fallbacks_total") == 3
    assert service.stop() == 0
    assert "hunter2" not in service.log
    assert all(line.startswith("{") for line in service.log.splitlines()), service.log
