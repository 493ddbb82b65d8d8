"""A broker with one session, whose packets wait on the wire until a history moves them."""

from collections import deque
from itertools import cycle

from sigstream.mqtt.listener import NOT_AUTHORIZED, TOO_LARGE, Message, Refusal

HANG_UP = "hang-up"
REFUSALS = [
    Refusal(NOT_AUTHORIZED, "denied"),
    Refusal(TOO_LARGE, "too large"),
    Refusal(0x80, "unspecified"),
    HANG_UP,
]


class Broker:
    """It is also the link: `publish`, `acknowledge` and `reconnect` are what delivery calls.

    resends: "same ids" as MQTT demands, "new ids" with the duplicate mark, or "as new".
    refusal: what it does about outputs of the stream named `bad`.
    abrupt: whether it hangs up after each refusal, as Mosquitto can.
    patient: whether the link holds outputs back until it has subscribed.
    """

    def __init__(self, resends, refusal, window, patient, abrupt):
        self.resends, self.refusal, self.window = resends, refusal, window
        self.patient, self.abrupt, self._held = patient, abrupt, None
        self.outputs = []  # (topic, payload)
        self.up, self.down = deque(), deque()
        self.connected = self.has_session = self.subscribed = False
        self.unanswered = {}  # The service's publications, as its link would know them.
        self._queued, self._in_flight = deque(), {}
        self._ids = cycle(range(1, 2**16))

    @property
    def holds(self):
        return [*self._in_flight.values(), *self._queued]

    def publish(self, parcels):
        if self._held is not None:
            self._held += parcels
            return
        self.unanswered.update(dict.fromkeys(parcels))
        self.up.extend(("publish", parcel) for parcel in parcels)

    def release(self):
        held, self._held = self._held, None
        self.publish(held or [])

    def acknowledge(self, packet_ids):
        self.up.extend(("acknowledge", packet_id) for packet_id in packet_ids)

    def reconnect(self):
        if self.connected and ("disconnect", None) not in self.up:
            self.up.append(("disconnect", None))

    def accept(self, topic, payload):
        """Returns whether there is a subscription to queue it for."""
        if self.subscribed:
            self._queued.append((topic, payload))
            self._send()
        return self.subscribed

    def cut(self):
        self.connected = False
        self.up.clear()
        self.down.clear()
        self.unanswered, self._held = {}, [] if self.patient else None

    def lose_session(self):
        self.has_session = self.subscribed = False
        self._queued.clear()
        self._in_flight.clear()
        self._ids = cycle(range(1, 2**16))

    def read(self):
        """Handle the next packet from the service."""
        kind, content = self.up.popleft()
        if kind == "connect":
            self._resume()
        elif not self.connected:
            return
        elif kind == "subscribe":
            self.subscribed = True
            self.down.append(("subscribed", None))
        elif kind == "ping":
            self.down.append(("pong", None))
        elif kind == "acknowledge":
            self._in_flight.pop(content, None)
        elif kind == "publish" and not content.topic.endswith("/bad"):
            self.outputs.append((content.topic, content.payload))
            self.down.append(("delivered", content))
        elif kind == "publish" and self.refusal != HANG_UP:
            self.down.append(("refused", content))
            if self.abrupt:
                self.connected = False
                self.down.append(("closed", self.refusal))
        else:
            self.connected = False
            self.down.append(("closed", HANG_UP if kind == "publish" else None))
        self._send()

    def _resume(self):
        self.down.append(("connected", self.has_session))
        self.connected = self.has_session = True
        old, self._in_flight = self._in_flight, {}
        for packet_id, message in old.items():
            packet_id = packet_id if self.resends == "same ids" else next(self._ids)
            self._deliver(packet_id, message, self.resends != "as new")

    def _send(self):
        while self.connected and self._queued and len(self._in_flight) < self.window:
            self._deliver(next(self._ids), self._queued.popleft(), False)

    def _deliver(self, packet_id, message, duplicate):
        self._in_flight[packet_id] = message
        self.down.append(("message", Message(*message, packet_id, False, duplicate)))
