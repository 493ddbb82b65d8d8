"""Delivery as a state machine: events in, and calls to the link and groups to store out."""

from collections.abc import Callable, Sequence

from sigstream.delivery.dispatcher import Dispatcher, Surroundings
from sigstream.delivery.forgetting import Forgetting
from sigstream.delivery.intake import Intake
from sigstream.delivery.journal import Journal
from sigstream.delivery.recovery import Steps, recover
from sigstream.delivery.store import Changes
from sigstream.delivery.undelivered import Shelf
from sigstream.monitoring.logs import Throttle
from sigstream.mqtt.listener import Message, Refusal, Terms
from sigstream.mqtt.outbox import Outbox, Parcel, Wire
from sigstream.shards.shard import Shard

RESENDING_S = 2.0  # A broker has finished resending once it has sent nothing known for this long.
RECONNECTING_S = 10.0  # After an outage, devices come back and resend within about this long.


class Delivery:
    """Whoever runs it calls `advance` after any event, and `tick` several times a second. One group
    at a time, they store what `take_changes` gives, and then call `committed`.

    open: whether it takes input, which it does once it has been started and has replayed.
    unwritable: why the store can't be written, if it can't.
    in_doubt: whether the session may be one that began with a CONNACK that we never saw.
    """

    def __init__(self, around: Surroundings, shard: Shard) -> None:
        self.journal = journal = Journal()
        self.shelf = Shelf(around, journal)
        self.outbox = Outbox(around.clocks.steady, self.shelf.keep)
        self.dispatcher = dispatcher = Dispatcher(around, journal, self.outbox)
        self.intake = Intake(around, shard, journal, dispatcher, self.backlog)
        self._gathering = dispatcher.gathering
        self.open = self.in_doubt = False
        self.unwritable: str | None = None
        self._around = around
        self._throttle = Throttle()
        self._forgetting = Forgetting(around, journal, dispatcher, self.intake.first_seqs)
        self._sheds = any(r.settings.overload == "drop-oldest" for r in around.routes.values())
        self._processing = False
        self._recovery: Steps | None = None
        self._awaited: Callable[[], bool] = lambda: True
        self._dialling: bool = around.store.meta("dialling", False)
        self._connected = self._subscribed = False
        self._taking = False  # Whether this connection began while it was open.
        self._matches = 0  # The receipts', when last looked at.
        self._resending_until = 0.0  # By the timers' clock.

    def backlog(self) -> int:
        """Roughly the bytes held for inputs not yet checkpointed and outputs not yet delivered."""
        return self.journal.bytes + self.outbox.bytes

    def start(self) -> None:
        around = self._around
        self.intake.unsubscribed = {*around.routes} - {*around.store.meta("pipelines", {})}
        self.shelf.recover(self.outbox)
        self._recovery, self._processing = recover(around, self.journal, self.dispatcher), True

    def start_journal_only(self) -> None:
        """Take input into the journal, and leave it there for a later start."""
        self.journal.recover(self._around.store, (), 0.0)
        self.open = True

    def connecting(self) -> None:
        """The attempt must wait until this is stored."""
        self.in_doubt = self._dialling
        if not self._dialling:
            self._dialling = True
            self.journal.remember(dialling=True)

    def connected(self, terms: Terms) -> None:
        """Nothing may be subscribed to until this is stored, nor while it is `in_doubt`."""
        self._connected, self._taking, self._matches = True, self.open, 0
        self._gathering.connected(terms.protocol)
        self.intake.receipts.expect_resending()
        if not terms.resumed:
            self.intake.unsubscribed = {*self._around.routes}
            self.nothing_resent()
        elif not self.in_doubt:
            self._know_session()

    def nothing_resent(self) -> None:
        """The broker has no packet id of an earlier connection in use."""
        self.journal.remember(session_began=self.intake.receipts.void_ids())
        self._know_session()

    def subscribed(self) -> None:
        self._subscribed = True
        self._watch_resending()

    def received(self, messages: list[Message]) -> None:
        if self.in_doubt:  # But a session that we never saw would have no subscription.
            self._know_session()
        if self._taking:
            self.intake.take(messages)

    def disconnected(self, suspects: Sequence[Parcel], cause: str, refusal: Refusal | None) -> None:
        if self._subscribed:
            self.intake.unsubscribed = set()
            self._resending_until = self.dispatcher.timers.now + RECONNECTING_S
        self._connected = self._subscribed = self._taking = False
        self.intake.disconnected()
        self.outbox.disconnected(suspects, cause, refusal)

    def advance(self, wire: Wire) -> None:
        """Do what can be done now. Call it again soon while `dispatcher.ready` holds any."""
        intake = self.intake
        self.dispatcher.work()
        while self._recovery and self._awaited():
            if awaited := next(self._recovery, None):
                self._awaited = awaited
            else:
                self._recovery, self.open = None, True
        if self._connected:
            self.outbox.send(wire)
            if not self.unwritable:
                intake.release(wire)
        stalled = intake.full or intake.closed or self.unwritable
        self.dispatcher.timers.run(self._subscribed and not stalled)
        intake.take_time_outs()

    def tick(self, wire: Wire) -> None:
        config, dispatcher = self._around.config, self.dispatcher
        if self.backlog() > config.limits.backlog_bytes / 2:
            dispatcher.checkpoint()
        else:
            dispatcher.checkpoint_due()
        dispatcher.evict_idle()
        self._gathering.tick()
        if self._connected:
            self.outbox.tick(wire, self.intake.full)
        if trouble := self.outbox.trouble:
            self._throttle.warning(trouble, "no output is getting through", cause=trouble)
        if self._subscribed:
            self._forgetting.tick()
            self._watch_resending()

    def group_due_in(self) -> float | None:
        """Seconds until `take_changes` has a group to give. None if nothing is to be stored."""
        return self._gathering.due_in() if self.journal.wanted else None

    def lull(self) -> tuple[int, float] | None:
        """How many bytes may come before any need be read, and for how many seconds at most.

        No wait may end meanwhile, for want of a message that has come.
        """
        lull, timer_s = self._gathering.lull(), self.dispatcher.timers.next_in()
        return lull if lull and (timer_s is None or timer_s > lull[1]) else None

    def take_changes(self) -> Changes | None:
        if self.group_due_in() != 0:
            return None
        if self._sheds and self._processing:
            self.dispatcher.shed_load(self.journal.arriving)
        self._gathering.taken()
        changes = self.journal.take()
        self.intake.receipts.save(changes)
        return changes

    def committed(self, changes: Changes) -> None:
        self.unwritable = None
        self.journal.written()
        if self._processing:
            self.dispatcher.enqueue(changes.entries)

    def _know_session(self) -> None:
        self.in_doubt = self._dialling = False
        self.journal.remember(dialling=False)

    def _watch_resending(self) -> None:
        receipts, now = self.intake.receipts, self.dispatcher.timers.now
        if receipts.matches != self._matches:
            self._matches = receipts.matches
            self._resending_until = max(self._resending_until, now + RESENDING_S)
        elif now >= self._resending_until:
            receipts.end_resending()
