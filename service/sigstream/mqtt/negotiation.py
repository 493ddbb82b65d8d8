"""Connects on the best terms that the broker takes.

MQTT 5 lets a broker say what it objects to. Many just hang up, and so does a proxy or a bad
network. So lesser terms that were reached by guessing are kept only when they have worked once and
the better ones have then failed again. Every new connection starts from the best.
"""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import product

from sigstream.config.credentials import load_credentials
from sigstream.config.mqtt import MqttSettings
from sigstream.mqtt.listener import Listener, Message, Refusal
from sigstream.mqtt.topics import status_topic
from sigstream.mqtt.wire.connection import Connection
from sigstream.mqtt.wire.errors import HANGS_UP, Declined, Dropped, LinkError, Unanswered
from sigstream.mqtt.wire.handshake import RECEIVE_MAXIMUM, Offer
from sigstream.mqtt.wire.packets import Hello, Will
from sigstream_pipelines import ConfigError

TAKEN_OVER = 0x8E
_PAUSE_S = 0.05  # Between offers.
_CONNACK_TIMEOUT_S = 10.0
# Some brokers of 3.1.1 never answer a CONNECT of MQTT 5. While 3.1.1 is left to try, the wait is
# this short, or this many times as long as the broker took when it last answered.
_SHORTEST_WAIT_S, _SLOWER_AT_MOST = 2.0, 5


class Offers:
    """Which offer to make next."""

    def __init__(self, protocol: str) -> None:
        versions = {"auto": (True, False), "5": (True,), "3.1.1": (False,)}[protocol]
        ways = product((1, 0), (True, False), versions)
        self._all = [Offer(version5, qos, retain) for qos, retain, version5 in ways]
        self._all += [Offer(version5, status=False) for version5 in versions]
        self._proven: Offer | None = None  # The last that worked.
        self._exhausted = False  # Whether all have failed since then.
        self.restart()

    def restart(self) -> None:
        self._left = self._all
        self._guessing = False
        # One hang-up says little, unless this broker has shown before that it needs lesser terms.
        self._second_chance = self._proven in (None, self._all[0])

    @property
    def current(self) -> Offer:
        return self._left[0]

    @property
    def final(self) -> bool:
        """Whether the current offer is to be kept if it works."""
        if not self._guessing:
            return True
        rank = self._all.index
        return self._proven is not None and rank(self.current) <= rank(self._proven)

    @property
    def can_fall_back(self) -> bool:
        """Whether 3.1.1 is left to try, and hasn't failed already."""
        left = not all(each.version5 for each in self._left)
        return self.current.version5 and left and not self._exhausted

    def declined(self, error: Declined) -> bool:
        """Returns whether any offer is left."""
        if error.over == "hang-up" and self._second_chance:
            self._second_chance = False
            return True
        self._guessing |= error.over in ("hang-up", "silence")
        self._left = [each for each in self._left[1:] if self._may_work(each, error)]
        if not self._left:
            self._proven, self._exhausted = None, True
        return bool(self._left)

    def worked(self) -> bool:
        """Returns whether to keep it. If not, the better ones get another turn."""
        final, self._proven, self._exhausted = self.final, self.current, False
        self.restart()
        return final

    def _may_work(self, offer: Offer, error: Declined) -> bool:
        match error.over:
            case "version" | "silence":
                return offer.version5 != self.current.version5
            case "retain":
                return not (offer.retain and offer.status)
            case "status":
                return not offer.status
            case "qos":
                return not (offer.qos and offer.status)
        return True


class Negotiator:
    """Holds one connection at a time. `clean` asks for a session that ends with it."""

    def __init__(
        self, settings: MqttSettings, client_id: str, listener: Listener, will: bytes = b"offline"
    ) -> None:
        self.connection: Connection | None = None
        self._offers = Offers(settings.protocol)
        self.clean = False
        self.new_sessions = 0  # That the broker has begun for us.
        self.on_declined: Callable[[LinkError], None] = lambda _: None
        self.on_tagged: Callable[[list[tuple[Message, int]]], None] = lambda _: None
        self._settings, self._client_id, self._listener = settings, client_id, listener
        self._will = will
        self._connack_s = 0.0
        self._status_refusal = HANGS_UP  # Why an offer has no status.

    async def connect(self, set_up: Callable[[Connection], Awaitable[None]]) -> Connection:
        """Raises `LinkError`. `set_up` runs on each connection that is meant to be kept."""
        self._offers.restart()
        while True:
            await self.hang_up()
            try:
                connection = await self._open(self._offers.current, trial=not self._offers.final)
                if self._offers.final:
                    await set_up(connection)
                else:
                    await self.announce(connection, self._will)
            except Declined as error:
                await self.hang_up(error)
                if not self._offers.declined(error):
                    raise
                self.on_declined(error)
                await asyncio.sleep(_PAUSE_S)
            else:
                if self._offers.worked():
                    return connection

    async def again(self, after_s: float = 0.0) -> Connection:
        """A new connection on the terms of the last. Raises `LinkError`."""
        offer = self.connection.offer if self.connection else self._offers.current
        await self.hang_up()
        await asyncio.sleep(after_s)
        return await self._open(offer)

    async def announce(self, connection: Connection, status: bytes) -> Refusal | None:
        """Set the retained status. It is the first test of the terms, so raises `Declined` too."""
        if not connection.offer.status:
            return self._status_refusal
        try:
            refusal = await connection.tell(status_topic(self._client_id), status, retain=True)
        except (Dropped, Unanswered) as error:
            if taken_over(error) or (isinstance(error, Dropped) and error.over_output):
                raise
            self._status_refusal = HANGS_UP
            raise Declined(f"{error} at our status message", "hang-up") from None
        if refusal and connection.ended.done():
            self._status_refusal = refusal
            raise Declined(f"the broker refused our status message ({refusal.reason})", "status")
        return refusal

    async def hang_up(self, error: LinkError | None = None) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close(error)
            await connection.wait_closed()

    async def _open(self, offer: Offer, trial: bool = False) -> Connection:
        settings = self._settings
        try:
            # Read anew each time, so that renewed certificates and passwords take effect.
            credentials = await asyncio.to_thread(load_credentials, settings)
        except ConfigError as error:
            raise LinkError(str(error)) from None
        will = Will(status_topic(self._client_id), self._will, offer.qos, offer.retain)
        hello = Hello(
            self._client_id,
            credentials,
            will if offer.status else None,
            self.clean,
            settings.keepalive_s,
            0 if self.clean else settings.session_expiry_s,
            RECEIVE_MAXIMUM,
        )
        await self._listener.connecting()
        self.connection = connection = Connection(settings, offer, hello, self._listener)
        # Some brokers resend as new what a connection has left unacknowledged.
        connection.takes_messages, connection.on_tagged = not trial, self.on_tagged
        patience_s = _CONNACK_TIMEOUT_S
        if self._offers.can_fall_back:
            patience_s = min(patience_s, max(_SHORTEST_WAIT_S, _SLOWER_AT_MOST * self._connack_s))
        self._connack_s = await connection.open(patience_s)
        self.new_sessions += not connection.terms.resumed
        return connection


def taken_over(error: LinkError | None) -> bool:
    """Whether the broker says that another client has connected with our id."""
    why = error.refusal if isinstance(error, Dropped) else None
    return why is not None and why.code == TAKEN_OVER
