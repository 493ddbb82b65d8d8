"""The executor that stages send their heavy jobs to."""

import os
from concurrent.futures import Executor, ThreadPoolExecutor

from sigstream.config import WorkerSettings
from sigstream.metrics import Metrics


def open_workers(settings: WorkerSettings, metrics: Metrics) -> Executor:
    return ThreadPoolExecutor(settings.threads or os.cpu_count(), "worker")
