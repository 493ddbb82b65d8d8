import json
import re
from pathlib import Path

import jsonschema
import yaml

from support.broker import wait_for
from support.everything import CONFIG, tick

API = yaml.safe_load((Path(__file__).parents[2] / "docs/asyncapi.yaml").read_text())


def test_real_outputs_fit_the_description_and_every_channel_is_seen(serve, client):
    config = CONFIG.replace('"calls/+"', '"calls/+"\nformat = "json"')
    serve(config.replace('type = "detect"', 'type = "detect"\ntrace = true')).start()
    for step in range(100):
        client.send(*tick(step, with_seq=True)[0])
    client.send("calls/a", "online")
    wait_for(lambda: client.payloads("sigstream/call/error/a"))

    addresses = {
        kind: re.sub(r"\{\w+\}", "[^/]+", channel["address"])
        for kind, channel in API["channels"].items()
        if channel["address"] and kind != "relearn"  # These two are inputs.
    }
    seen = set()
    for topic, payload, _ in list(client.received):
        (kind,) = (kind for kind, address in addresses.items() if re.fullmatch(address, topic))
        # Subscribers should allow for new fields, but the description must not lack today's.
        schema = API["components"]["schemas"][kind] | {"additionalProperties": False}
        message = payload.decode() if kind == "status" else json.loads(payload)
        jsonschema.Draft7Validator(schema).validate(message)
        seen.add(kind)
    assert seen == addresses.keys()
