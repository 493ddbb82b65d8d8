"""One life of the service, from its start to its crash, in steps that a history chooses."""

from sigstream.delivery.dispatcher import Surroundings
from sigstream.delivery.rules import Delivery
from sigstream.mqtt.listener import Terms
from sigstream.shards.shard import ALONE
from support.histories.broker import HANG_UP


class Life:
    """It does what the driver and the link do, with every wait laid open."""

    def __init__(self, setting, store, broker, clocks):
        self.jobs = []
        self.store, self.broker = store, broker
        config, routes, metrics = setting
        around = Surroundings(
            config, routes, store, metrics, lambda _, job: self.jobs.append(job), clocks
        )
        self.delivery = Delivery(around, ALONE)
        self.subscribed = False
        self._group, self._on_disk = None, False
        self._heard = set()
        self._redial()
        self.delivery.start()

    @property
    def wants_disk(self):
        return self._group is not None or self.delivery.journal.wanted

    def advance(self):
        while self._awaited():
            self._awaited = next(self._dialling)
        self.delivery.advance(self.broker)

    def write(self):
        """Take a group, store it or say so: one of the three."""
        if self._group is None:
            self._group, self._on_disk = self.delivery.take_changes(), False
        elif not self._on_disk:
            self.store.commit(self._group)
            self._on_disk = True
        else:
            group, self._group = self._group, None
            self.delivery.committed(group)

    def read(self, most):
        """Take some of what the broker has sent."""
        broker, delivery, messages = self.broker, self.delivery, []
        while broker.down and broker.down[0][0] == "message" and len(messages) < most:
            messages.append(broker.down.popleft()[1])
        if messages:
            delivery.received(messages)
            return
        kind, content = broker.down.popleft()
        self._heard.add(kind)
        if kind == "connected":
            delivery.connected(Terms(resumed=content))
        elif kind == "subscribed":
            delivery.outbox.status_taken = self.subscribed = True
            delivery.subscribed()
            broker.release()
        elif kind == "delivered":
            del broker.unanswered[content]
            delivery.outbox.delivered([content])
        elif kind == "refused":
            del broker.unanswered[content]
            delivery.outbox.refused(content, broker.refusal)
        elif kind == "closed":
            self.lose_connection(content)

    def lose_connection(self, over=HANG_UP):
        """`over` is HANG_UP with no word of why, a refusal just before, or None if we asked."""
        if "connected" in self._heard:
            suspects = list(self.broker.unanswered) if over == HANG_UP else []
            self.delivery.disconnected(suspects, "cut", None if over == HANG_UP else over)
        self.broker.cut()
        self._redial()

    def _redial(self):
        self._heard, self.subscribed = set(), False
        self._dialling, self._awaited = self._dial(), lambda: self.delivery.open

    def _dial(self):
        delivery, up = self.delivery, self.broker.up
        delivery.connecting()
        yield delivery.journal.barrier()
        up.append(("connect", None))
        yield lambda: "connected" in self._heard
        if delivery.in_doubt:
            up.append(("ping", None))
            yield lambda: "pong" in self._heard
        if delivery.in_doubt:
            delivery.nothing_resent()
        yield delivery.journal.barrier()
        up.append(("subscribe", None))
        yield lambda: False
