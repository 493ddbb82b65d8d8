"""CPU time to code what one reading needs: its PUBLISH and a PUBACK, each read and written.

python -m benchmarks.service.codec
"""

import time

import mqtt5

from sigstream.mqtt.wire import packets
from sigstream.mqtt.wire.decoder import Decoder

BATCH, ROUNDS = 100, 500
TOPIC, OUTPUT = "sigstream/gauge/estimate/a", bytes(120)
QOS_1 = mqtt5.QoS.AT_LEAST_ONCE
INCOMING = b"".join(
    mqtt5.PublishPacket("gauges/a", b'{"value": 1.2345}', qos=QOS_1, packet_id=number).write()
    + mqtt5.PubAckPacket(number).write()
    for number in range(1, BATCH + 1)
)


def ours():
    batch = Decoder(version5=True).feed(INCOMING)
    read = [(m.topic, m.payload, m.packet_id, m.retained, m.duplicate) for m in batch.messages]
    ids = [message[2] for message in read]
    outputs = [packets.publish(True, TOPIC.encode(), OUTPUT, number, False) for number in ids]
    return read, batch.accepted, packets.acknowledgements(ids) + b"".join(outputs)


def peer():
    view, at, read, accepted = memoryview(INCOMING), 0, [], []
    while at < len(view):
        p, length = mqtt5.read(view[at:])
        at += length
        if type(p) is mqtt5.PublishPacket:
            read.append((p.topic, p.payload, p.packet_id, p.retain, p.duplicate))
        else:
            accepted.append(p.packet_id)
    ids = [message[2] for message in read]
    written = [mqtt5.PubAckPacket(number).write() for number in ids]
    written += [mqtt5.PublishPacket(TOPIC, OUTPUT, qos=QOS_1, packet_id=n).write() for n in ids]
    return read, accepted, b"".join(written)


if __name__ == "__main__":
    assert ours() == peer()
    best = dict.fromkeys((ours, peer), float("inf"))
    for _ in range(ROUNDS):
        for codec in best:
            began = time.thread_time()
            codec()
            best[codec] = min(best[codec], time.thread_time() - began)
    for name, seconds in zip(("sigstream", "mqtt5"), best.values(), strict=True):
        print(f"{name:10} {seconds / BATCH * 1e6:.1f} µs a reading")
