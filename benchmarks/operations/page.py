"""What the live page costs with 10,000 streams: python -m benchmarks.operations.page"""

import asyncio
import json
import time
import timeit
import tomllib
import tracemalloc

from benchmarks.service import rig
from sigstream.config.file import check_config
from sigstream.delivery.stream_queue import StreamQueue
from sigstream.monitoring.live.board import Board
from sigstream.monitoring.metrics import Metrics
from sigstream.streams.entry import Arrived
from sigstream.streams.route import build_routes
from sigstream.streams.stream import Stream

STREAMS = 10_000


async def main() -> None:
    routes = build_routes(check_config(tomllib.loads(rig.GAUGE)))
    stream, meter = Stream(routes["gauge"]), Metrics().meter("gauge")
    events = [sent.event for sent in stream.process([Arrived("gauges/0", b"1")])]
    queues = [StreamQueue(routes["gauge"], f"gauge-{number}", meter) for number in range(STREAMS)]
    for queue in queues:
        queue.stream = stream

    def turns() -> None:
        for queue in queues:
            board.observe(queue, events)

    def least(action: object) -> float:
        return min(timeit.repeat(action, timer=time.process_time, repeat=30, number=1))

    tracemalloc.start()
    board = Board(routes)
    turns()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(f"memory: {held / STREAMS:.0f} bytes a stream")
    print(f"a turn: {1e6 * least(turns) / STREAMS:.2f} µs")
    print(f"a page's poll: {1e3 * least(lambda: json.dumps(board.overview(''))):.1f} ms")


if __name__ == "__main__":
    asyncio.run(main())
