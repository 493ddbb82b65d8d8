import asyncio
import threading
from functools import partial

from sigstream.workers.runner import Runner
from support.broker import wait_for


async def test_every_job_ends_once_on_the_loop_and_none_waits_for_those_that_are_stuck():
    runner, gate, done, threads = Runner("test"), threading.Event(), [], set()

    def sequel(number):
        threads.add(threading.current_thread())
        done.append(number)

    def job(number):
        if number % 100 == 99:
            gate.wait(60)
        return partial(sequel, number)

    for number in range(1000):
        runner.submit(partial(job, number))
    await asyncio.to_thread(wait_for, lambda: len(done) >= 990, timeout=30)
    assert sorted(done) == [number for number in range(1000) if number % 100 != 99]
    gate.set()
    await asyncio.to_thread(wait_for, lambda: len(done) >= 1000)
    assert sorted(done) == list(range(1000))
    assert threads == {threading.current_thread()}
    runner.close()


async def test_a_sequel_does_not_wait_for_the_next_job_in_its_thread():
    runner, gate, ended = Runner("test"), threading.Event(), asyncio.Event()
    queued = threading.Event()
    runner.submit(lambda: queued.wait(60) and ended.set)
    runner.submit(lambda: gate.wait(60) and ended.clear)
    queued.set()
    await asyncio.wait_for(ended.wait(), 30)
    runner.close()
    gate.set()
    await asyncio.sleep(0.05)
    assert ended.is_set()
