"""A store of format 1 must open in every later release. Never rewrite the files in format_1/.

A service with that config wrote the store and was then killed. The store holds a checkpoint of
every kind of stage, and later messages in its journal; outputs.json has what those messages gave.
"""

import json
import shutil
from pathlib import Path

import numpy as np

KEPT = Path(__file__).parent / "format_1"


def test_the_streams_go_on_from_their_stored_state(serve, client):
    service = serve((KEPT / "pipelines.toml").read_text())
    (service.folder / "state").mkdir()
    shutil.copy(KEPT / "sigstream.db", service.folder / "state")
    service.start()
    assert "start again" not in service.log

    client.send("gauges/a", "the end")
    client.outputs("sigstream/gauge/error/a", 1)
    came = [
        (topic, json.loads(payload)) for topic, payload, _ in client.received if b"{" in payload
    ]
    for topic, expected in json.loads((KEPT / "outputs.json").read_text()).items():
        found = [message for where, message in came if where == topic]
        for message, old in zip(found, expected, strict=True):
            for field, value in old.items():
                if field in ("samples", "x", "std", "llr", "loglik", "erle_db", "delay_ms"):
                    # Another processor rounds differently, which can tip a 16-bit sample.
                    slack = 1 if "/audio/" in topic else 0
                    new, kept = (np.array(each, dtype=float) for each in (message[field], value))
                    np.testing.assert_allclose(new, kept, rtol=1e-3, atol=slack, err_msg=topic)
                else:
                    assert message[field] == value, topic
