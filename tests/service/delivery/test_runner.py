import asyncio
import threading
from functools import partial

from sigstream.delivery.runner import Runner


async def test_every_job_runs_once_and_none_waits_for_those_that_are_stuck():
    runner, gate, done = Runner("test"), threading.Event(), []
    finished = threading.Semaphore(0)

    def job(number):
        if number % 100 == 0:
            gate.wait(60)
        done.append(number)
        finished.release()

    async def wait_for_jobs(count):
        assert await asyncio.to_thread(all, (finished.acquire(timeout=30) for _ in range(count)))

    for number in range(1000):
        runner.submit(partial(job, number))
    await wait_for_jobs(990)
    assert sorted(done) == [number for number in range(1000) if number % 100]
    gate.set()
    await wait_for_jobs(10)
    assert sorted(done) == list(range(1000))
    runner.close()
