"""The service: its parts joined, started in order and stopped in order."""

import asyncio
import gc
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from importlib.metadata import version

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from sigstream.config.credentials import load_credentials
from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.driver import Driver
from sigstream.delivery.rules import Delivery
from sigstream.delivery.store import Store
from sigstream.errors import UserError
from sigstream.home_assistant import Announcement, Discovery
from sigstream.monitoring import compiling, web
from sigstream.monitoring.live import page
from sigstream.monitoring.live.board import Board
from sigstream.monitoring.logs import log
from sigstream.monitoring.memory import keep_trimming
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.embedded import embedded_broker
from sigstream.mqtt.listener import Message
from sigstream.mqtt.topics import status_topic
from sigstream.shards.claim import claim, filters_for
from sigstream.shards.shard import ALONE, Shard
from sigstream.streams import stream
from sigstream.streams.route import build_routes
from sigstream.workers.pool import open_workers

STOP_S = 5.0  # How long a stop waits for work in hand. The journal keeps whatever is left.
LONG_REPLAY_S = 0.5
STUCK_S = 30.0
PULSE_S = 1.0
# More than a full window of messages holds at once, so that those are freed before any collection.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class Service:
    """Checks the config when made, and serves in `run`.

    Once `ready` is set, `mqtt` is the broker in use and `http_url` is where the endpoints are.
    """

    mqtt: MqttSettings
    http_url: str

    def __init__(self, config: Config, shard: Shard = ALONE) -> None:
        if shard != ALONE and config.mqtt is None:
            raise UserError("--shard needs a broker that the replicas share; add an [mqtt] table")
        self.ready = asyncio.Event()
        self._config = config
        self._shard = shard
        self._metrics = metrics = Metrics()
        self._workers = open_workers(config.workers, metrics)
        self._routes = build_routes(config, metrics.meter, self._workers)
        for name, route in self._routes.items():
            metrics.meter(name).declare(stream.METRICS)
            for step in route.pipeline.steps:
                metrics.meter(name).declare(step.config.metrics)
        if config.mqtt:
            load_credentials(config.mqtt)
        self._board = Board(self._routes)
        self._trouble: Callable[[], str | None] = lambda: "starting"
        self._pulse = time.monotonic()
        metrics.watch("ready", "1 while /readyz answers 200.", lambda: not self._trouble())
        metrics.watch("build_info", "Always 1.", lambda: 1, version=version("sigstream"))
        metrics.watch("shard", "This replica's I, of --shard I/N.", lambda: shard.number)
        metrics.watch("shards", "The N of --shard I/N.", lambda: shard.total)

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. Raises `UserError` for what retrying can't mend."""
        config = self._config
        with ExitStack() as stack:
            stack.callback(self._workers.shutdown, wait=False, cancel_futures=True)
            store = stack.enter_context(closing(Store(config.state.dir, config.state.sync)))
            self.http_url = stack.enter_context(web.serving(config.http, self._endpoints()))
            log.info("listening", http=self.http_url)
            self.mqtt = config.mqtt or stack.enter_context(embedded_broker())
            if config.mqtt is None:
                log.info("started the embedded broker, for trials only", broker=self.mqtt.address)
            try:
                await self._serve(store, stop)
            except ExceptionGroup as group:
                raise group.exceptions[0] from None
        log.info("stopped")

    async def _serve(self, store: Store, stop: asyncio.Event) -> None:
        config, routes = self._config, self._routes
        client_id, identity = claim(store, self.mqtt, self._shard)
        driver = Driver(config, routes, store, self._metrics, self._shard, (self.mqtt, client_id))
        delivery, link = driver.delivery, driver.link
        self._export(delivery)
        wishes = self._attach_observers(driver, client_id)

        def subscribed() -> None:
            if not (self.ready.is_set() or link.trouble):
                log.info("ready", pipelines=list(routes))
                self.ready.set()

        async def start() -> None:
            self._trouble = lambda: delivery.unwritable or "starting"
            await driver.note(**identity)
            self._trouble = lambda: "compiling kernels"
            await self._warm_up()
            self._trouble = lambda: delivery.unwritable or "restoring state"
            # Checkpoints wait for outputs, so a long replay could otherwise save none of its work.
            async with link.sending_only(after_s=LONG_REPLAY_S):
                delivery.start()
                await driver.until(lambda: delivery.open)
            filters = filters_for(routes.values(), store, wishes)
            await driver.note(filters=sorted({each for kind in filters for each in kind}))
            self._trouble = lambda: delivery.unwritable or link.trouble or delivery.outbox.trouble
            driver.on_subscribed = subscribed
            await link.run(filters)

        async def beat() -> None:
            while True:
                self._pulse = time.monotonic()
                await asyncio.sleep(PULSE_S)

        async with asyncio.TaskGroup() as group:
            jobs = (start(), beat(), driver.run(), keep_trimming())
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            log.info("stopping")
            self._trouble, delivery.intake.closed = lambda: "stopping", True
            await _finish_work(driver)
            for task in tasks:
                task.cancel()
        await link.close()

    def _attach_observers(self, driver: Driver, client_id: str) -> list[str]:
        """Let the live page and Home Assistant see the streams. Returns the filters they want."""
        observers, outbox = driver.delivery.dispatcher.observers, driver.delivery.outbox
        if page.is_on(self._config.http):
            observers.append(self._board.observe)
        if not self._config.home_assistant.discovery:
            return []
        discovery = Discovery(self._config.home_assistant.prefix, status_topic(client_id))

        def announce(announcements: list[Announcement]) -> None:
            for topic, payload in announcements:
                outbox.add(topic, payload, retain=True, is_output=False)

        def hear_birth(messages: list[Message]) -> list[Message]:
            for message in messages:
                if message.topic == discovery.birth_topic:
                    announce(discovery.on_birth(message.payload))
            return messages

        observers.append(
            lambda queue, events: announce(discovery.notice(queue.route, queue.name, events))
        )
        driver.on_received = hear_birth
        return [discovery.birth_topic]

    def _export(self, delivery: Delivery) -> None:
        watch, journal, dispatcher = self._metrics.watch, delivery.journal, delivery.dispatcher

        def lag() -> float:
            oldest = journal.oldest
            return 0.0 if oldest is None else time.monotonic() - oldest

        watch("journal_messages", "Messages not yet in a checkpoint.", journal.__len__)
        watch("journal_lag_seconds", "Age of the oldest of those messages.", lag)
        watch("store_writable", "1 while it can be written.", lambda: not delivery.unwritable)
        watch("outbox_messages", "Outputs not yet acknowledged.", delivery.outbox.__len__)
        watch("undelivered_messages", "Outputs set aside in the store.", delivery.shelf.__len__)
        watch("backlog_bytes", "Held for unfinished messages.", delivery.backlog)
        watch("backlog_limit_bytes", "Its limit.", lambda: self._config.limits.backlog_bytes)
        for name in self._routes:
            queued = partial(dispatcher.queued.__getitem__, name)
            streams = partial(dispatcher.streams.__getitem__, name)
            watch("queue_depth", "Messages waiting for a stream.", queued, pipeline=name)
            watch("streams", "Streams in memory.", streams, pipeline=name)

    async def _warm_up(self) -> None:
        """Compile in a thread that a stop doesn't wait for."""
        failures: list[Exception] = []

        def warm_up() -> None:
            try:
                compiling.warm_up([route.pipeline for route in self._routes.values()], log.info)
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=warm_up, name="warm-up", daemon=True)
        thread.start()
        while thread.is_alive():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        if failures:
            raise failures[0]
        # What is loaded now stays for good. Collections that looked it over would stall calls.
        gc.collect()
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    def _endpoints(self) -> dict[str, web.Endpoint]:
        def stuck() -> str | None:
            return "the event loop is stuck" if time.monotonic() - self._pulse > STUCK_S else None

        def status() -> dict[str, object]:
            shard = None if self._shard == ALONE else str(self._shard)
            return {"trouble": self._trouble() or stuck(), "shard": shard}

        registry = self._metrics.registry
        return {
            **page.endpoints(self._config.http, self._board, status),
            "/metrics": lambda _: web.Response(generate_latest(registry), CONTENT_TYPE_LATEST),
            "/healthz": web.verdict(stuck),
            "/readyz": web.verdict(lambda: self._trouble() or stuck()),
        }


async def _finish_work(driver: Driver) -> None:
    delivery = driver.delivery
    with suppress(TimeoutError):
        async with asyncio.timeout(STOP_S):
            while (delivery.journal or delivery.outbox) and not (
                driver.link.trouble or delivery.outbox.trouble or delivery.unwritable
            ):
                delivery.dispatcher.checkpoint()
                driver.wake()
                await asyncio.sleep(0.01)
            if not delivery.unwritable:
                await driver.note()
