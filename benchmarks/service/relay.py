"""The peer: a bare paho client that republishes each message, with no journal and no arithmetic."""

import socket
import sys

import paho.mqtt.client as mqtt

if __name__ == "__main__":
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = 100
    client.on_connect = lambda *_: client.subscribe("gauges/+", 1)
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.on_message = lambda _c, _u, m: client.publish("sigstream/gauge/estimate/a", m.payload, 1)
    client.connect("127.0.0.1", int(sys.argv[1]))
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_forever()
