"""The service: its parts joined, started in order and stopped in order."""

import asyncio
import gc
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from sigstream.config.credentials import load_credentials
from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.dispatcher import Dispatcher
from sigstream.delivery.intake import Intake
from sigstream.delivery.journal import Journal
from sigstream.delivery.recovery import recover
from sigstream.delivery.store import Store
from sigstream.errors import UserError
from sigstream.monitoring import web
from sigstream.monitoring.compiling import announcing_compilation
from sigstream.monitoring.live import page
from sigstream.monitoring.live.board import Board
from sigstream.monitoring.logs import log
from sigstream.monitoring.memory import keep_trimming
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.embedded import embedded_broker
from sigstream.mqtt.link import Link
from sigstream.mqtt.outbox import Outbox
from sigstream.mqtt.topics import disjoint_cover
from sigstream.shards.claim import claim
from sigstream.shards.shard import ALONE, Shard
from sigstream.streams import stream
from sigstream.streams.route import build_routes
from sigstream.workers.pool import open_workers
from sigstream_pipelines import Metric

STOP_S = 5.0  # How long a stop waits for work in hand. The journal keeps whatever is left.
LONG_REPLAY_S = 0.5
STUCK_S = 30.0
PULSE_S = 0.05

_CONNECTIONS = Metric("connections", "Times that the broker has accepted us.")
_OVERSIZE = Metric("oversize_outputs", "Outputs dropped for being larger than the broker allows.")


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
        config, metrics = self._config, self._metrics
        client_id, identity = claim(store, self.mqtt, self._shard)
        outbox = Outbox(metrics.family(_OVERSIZE).inc)
        journal = Journal(store, metrics)
        dispatcher = Dispatcher(config, self._routes, store, journal, outbox, metrics)
        dispatcher.refused = self._shard.refused
        if page.is_on(config.http):
            dispatcher.observe = self._board.observe
        intake = Intake(config.limits, journal, dispatcher, self._shard.owns)
        link = Link(self.mqtt, client_id, outbox, metrics.family(_CONNECTIONS).inc)
        link.on_new_session = journal.forget_receipts
        metrics.watch("connected", "1 while subscribed at the broker.", lambda: not link.trouble)
        metrics.watch("outbox_messages", "Outputs not yet acknowledged.", lambda: len(outbox))
        metrics.watch("backlog_bytes", "Held for unfinished messages.", lambda: dispatcher.backlog)
        metrics.watch(
            "backlog_limit_bytes", "The backlog's limit.", lambda: config.limits.backlog_bytes
        )

        async def start() -> None:
            self._trouble = lambda: journal.trouble or "starting"
            await journal.note(**identity)
            self._trouble = lambda: "compiling kernels"
            await self._warm_up()
            self._trouble = lambda: journal.trouble or "restoring state"
            # Checkpoints wait for outputs, so a long replay could otherwise save none of its work.
            async with link.sending_only(after_s=LONG_REPLAY_S):
                await recover(store, journal, dispatcher)
            filters = disjoint_cover(route.settings.input for route in self._routes.values())
            stale = sorted({*store.meta("filters", [])} - {*filters})
            await journal.note(filters=filters + stale)

            def subscribed() -> None:
                if not self.ready.is_set():
                    journal.remember(filters=filters)
                    log.info("ready", pipelines=list(self._routes))
                    self.ready.set()

            self._trouble = lambda: journal.trouble or link.trouble
            await link.run(filters, stale, intake.on_message, subscribed)

        async def beat() -> None:
            while True:
                self._pulse = time.monotonic()
                intake.release()
                await asyncio.sleep(PULSE_S)

        async with asyncio.TaskGroup() as group:
            jobs = (start(), beat(), dispatcher.run(), journal.run(), keep_trimming())
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            log.info("stopping")
            self._trouble, intake.closed = lambda: "stopping", True
            with suppress(TimeoutError):
                async with asyncio.timeout(STOP_S):
                    while journal.length and not (link.trouble or journal.trouble):
                        dispatcher.checkpoint()
                        await asyncio.sleep(0.01)
            for task in tasks:
                task.cancel()
        await link.close()

    async def _warm_up(self) -> None:
        """Compile in a thread that a stop doesn't wait for."""
        failures: list[Exception] = []

        def warm_up() -> None:
            try:
                with announcing_compilation(log.info):
                    for route in self._routes.values():
                        route.pipeline.warm_up()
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
