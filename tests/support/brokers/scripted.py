"""A broker that does what no installed one does: a real one, behind a script that edits packets."""

import socket
import threading
from contextlib import suppress
from dataclasses import dataclass

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from support.relay import end


class HangUp(Exception):
    """A script raises it to cut the connection, after sending the client these packets."""


@dataclass
class Packet:
    first: int
    body: bytes

    @property
    def kind(self):
        return self.first >> 4

    @property
    def topic(self):
        return self.body[2 : 2 + int.from_bytes(self.body[:2])].decode()

    def __bytes__(self):
        return bytes([self.first]) + VariableByteIntegers.encode(len(self.body)) + self.body


class Scripted:
    """Override `up` and `down`, which give the packets to pass on in place of one.

    `told` are properties to put into each CONNACK of MQTT 5, by paho's names. `sent` keeps all that
    clients have sent, and `versions` the protocol level of each CONNECT.
    """

    def __init__(self, broker, **told):
        self.told = told
        self.sent, self.versions = [], []
        self._broker_port = broker.port
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def up(self, packet):
        return [packet]

    def down(self, packet):
        return [packet]

    def inject(self, *packets):
        """Send the latest client these."""
        self._sockets[-2].sendall(b"".join(map(bytes, packets)))

    def cut(self):
        end(*self._sockets)

    def _from_client(self, packet):
        self.sent.append(packet)
        if packet.kind == PacketTypes.CONNECT:
            self.versions.append(packet.body[6])
        return self.up(packet)

    def _from_broker(self, packet):
        if packet.kind == PacketTypes.CONNACK and len(packet.body) > 2:
            properties, _ = Properties(PacketTypes.CONNACK).unpack(packet.body[2:])
            for name, value in self.told.items():
                setattr(properties, name, value)
            packet.body = packet.body[:2] + properties.pack()
        return self.down(packet)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                broker = socket.socket()
                if broker.connect_ex(("127.0.0.1", self._broker_port)):
                    end(client, broker)
                    continue
                self._sockets += [client, broker]
                ways = ((client, broker, self._from_client), (broker, client, self._from_broker))
                for way in ways:
                    threading.Thread(target=_pump, args=(*way, client), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        end(self._listener)
        self.cut()


class AwsLimits(Scripted):
    """The limits that AWS IoT Core documents. It hangs up on whoever passes one."""

    LEVELS, TOPIC_BYTES, PAYLOAD_BYTES = 8, 256, 128 * 1024

    def __init__(self, broker):
        super().__init__(
            broker,
            ReceiveMaximum=100,
            SessionExpiryInterval=3600,
            ServerKeepAlive=30,
            SubscriptionIdentifierAvailable=0,
        )

    def up(self, packet):
        if packet.kind == PacketTypes.PUBLISH:
            topic = packet.topic.encode()
            if topic.count(b"/") >= self.LEVELS or len(topic) > self.TOPIC_BYTES:
                raise HangUp
            if len(packet.body) - len(topic) > self.PAYLOAD_BYTES:
                raise HangUp
        return [packet]


def _pump(source, sink, script, client):
    with suppress(OSError, ValueError, IndexError), source.makefile("rb") as incoming:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            while head := incoming.read(2):
                while head[-1] > 127:
                    head += bytes([incoming.read(1)[0]])
                packet = Packet(head[0], incoming.read(VariableByteIntegers.decode(head[1:])[0]))
                sink.sendall(b"".join(map(bytes, script(packet))))
        except HangUp as last:
            client.sendall(b"".join(map(bytes, last.args)))
    end(source, sink)
