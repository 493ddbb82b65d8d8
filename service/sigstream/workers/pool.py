"""The executor that stages send their heavy jobs to: local threads, or Dask with them behind it."""

import heapq
import itertools
import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Executor, Future
from functools import partial
from typing import ParamSpec, TypeVar

from sigstream.config.keys import WorkerSettings
from sigstream.monitoring.metrics import Metrics
from sigstream.workers.dask import Cluster, scheduler_address
from sigstream.workers.jobs import Job
from sigstream_pipelines import Metric

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SECONDS = Metric("worker_seconds", "Time that a job took, by where it ran.", "histogram")
_FALLBACKS = Metric("worker_fallbacks", "Jobs that ran here because Dask could not run them.")


class Stopping(BaseException):
    """Ends a stream's wait for its jobs. It is no `Exception`, so that nothing takes it for a
    stage's fault: the samples are still in the journal, and the next start solves them.
    """


def open_workers(settings: WorkerSettings, metrics: Metrics) -> Executor:
    """Returns at once, whether or not the scheduler is up. Raises `ConfigError`."""
    address = None if settings.scheduler is None else scheduler_address(settings.scheduler)
    return _Workers(settings.threads or os.cpu_count() or 1, address, metrics)


class _Workers(Executor):
    def __init__(self, threads: int, address: str | None, metrics: Metrics) -> None:
        self._changed = threading.Condition()
        self._serials = itertools.count()
        self._unfinished: dict[int, Job] = {}
        self._by_submitter: Counter[int] = Counter()
        self._queue: list[Job] = []
        # One more thread takes only a stream's first job, which so waits for no long one to end.
        self._unstarted = [math.inf] * threads + [0]
        self._closed = False
        seconds = metrics.family(_SECONDS, "place")
        self._observe = seconds.labels("local").observe
        self._fallbacks = metrics.family(_FALLBACKS)
        metrics.watch("worker_jobs", "Jobs waiting or running.", self._unfinished.__len__)
        self._cluster: Cluster | None = None
        if address:
            self._cluster = dask = Cluster(address, self._take_back, seconds.labels("dask").observe)
            metrics.watch("dask_workers", "0 while Dask is out of reach.", lambda: dask.workers)

    def submit(
        self, fn: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Result]:
        submitter = threading.get_ident()
        with self._changed:
            if self._closed:
                raise Stopping
            call = partial(fn, *args, **kwargs)
            job = Job(self._by_submitter[submitter], next(self._serials), call)
            job.future.set_running_or_notify_cancel()
            job.future.add_done_callback(partial(self._forget, job.serial, submitter))
            self._unfinished[job.serial] = job
            self._by_submitter[submitter] += 1
            if self._cluster and not self._overtakes(job, self._cluster.workers):
                self._cluster.send(job)
            else:
                self._run_here(job)
        return job.future

    def _overtakes(self, job: Job, workers: int) -> bool:
        """A stream's first job stays here while another stream keeps all of Dask's workers busy."""
        return job.rank == 0 and not self._queue and 0 < workers < max(self._by_submitter.values())

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._changed:
            self._closed = True
            left = list(self._unfinished.values())
            self._changed.notify_all()
        if cancel_futures:
            for job in left:
                job.fail(Stopping())
        if wait:
            futures.wait([job.future for job in left])
        if self._cluster:
            self._cluster.close(wait)

    def _forget(self, serial: int, submitter: int, _: object) -> None:
        with self._changed:
            del self._unfinished[serial]
            self._by_submitter -= Counter([submitter])
            if self._closed:
                self._changed.notify_all()

    def _take_back(self, job: Job) -> None:
        self._fallbacks.inc()
        self._run_here(job)

    def _run_here(self, job: Job) -> None:
        with self._changed:
            heapq.heappush(self._queue, job)
            while self._unstarted:
                work = partial(self._work, self._unstarted.pop())
                threading.Thread(target=work, name="worker", daemon=True).start()
            self._changed.notify_all()

    def _work(self, last_rank: float) -> None:
        while self._work_once(last_rank):
            pass

    def _work_once(self, last_rank: float) -> bool:
        """A call of its own, so that an idle thread holds on to no job's data."""
        with self._changed:
            while not (self._queue and self._queue[0].rank <= last_rank):
                if self._closed and not self._unfinished:
                    return False
                self._changed.wait()
            job = heapq.heappop(self._queue)
        if job.future.done():  # Cancelled by a shutdown.
            return True
        began = time.perf_counter()
        try:
            result = job.call()
        except BaseException as error:
            job.fail(error)
        else:
            self._observe(time.perf_counter() - began)
            job.finish(result)
        return True
