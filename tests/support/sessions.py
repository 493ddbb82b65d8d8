"""Asks a broker about a client's stored session."""

import paho.mqtt.client as paho

from support.broker import wait_for


def has_session(broker, client_id):
    """Afterwards it has one in any case."""
    answers = []
    probe = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id, clean_session=False)
    probe.on_connect = lambda _c, _u, flags, *_: answers.append(flags.session_present)
    probe.connect("127.0.0.1", broker.port)
    wait_for(lambda: probe.loop() or answers, "the broker's answer")
    probe.disconnect()
    return answers[0]
