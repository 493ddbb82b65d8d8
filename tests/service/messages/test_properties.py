import json
from itertools import pairwise

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream.messages.encode import encode
from support.streams import Bench

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["int24", "float32", "nan", "2024-01-01", "1e5"])
)
keys = st.sampled_from(["value", "VALUE", "t", "seq", "rate", "dtype", "channels"])


def documents(leaves):
    return st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(keys, inner))


payloads = (
    st.binary(max_size=40)
    | documents(scalars).map(lambda document: json.dumps(document).encode())
    | documents(scalars | st.binary(max_size=12)).map(msgpack.packb)
)


@settings(max_examples=400)
@given(payloads, st.integers(0, 3), st.sampled_from([None, "t"]))
def test_any_payload_is_either_used_or_refused_without_a_trace(payload, cut, time):
    good = [{"value": n, "t": n} for n in (1, 2)]
    bench, untouched = Bench(time=time), Bench(time=time)
    bench.feed(good[0])
    events = bench.events(payload[: len(payload) - cut])
    for event in events:
        assert json.loads(encode(event, "json")) == msgpack.unpackb(encode(event, "msgpack"))
    if [event.kind for event in events] == ["error"]:
        assert events[0].fields["code"] != "failure"
        assert bench.feed(good[1]) == untouched.feed(*good)[1:]


@given(st.lists(st.none() | st.floats(-1e9, 1e9), min_size=1, max_size=30), st.data())
def test_estimates_depend_on_neither_the_cuts_nor_the_formats_nor_restarts(values, data):
    cuts = sorted(data.draw(st.lists(st.integers(0, len(values)), max_size=6)))
    bench, pieces = Bench(rate=50), []
    for seq, (start, stop) in enumerate(pairwise([0, *cuts, len(values)])):
        message = {"seq": seq, "value": values[start:stop]}
        pieces += bench.feed(msgpack.packb(message) if data.draw(st.booleans()) else message)
        bench.restart()
    (whole,) = Bench(rate=50).feed(values)
    for field in ("t", "x", "std"):
        assert [row for piece in pieces for row in piece[field]] == whole[field]
    assert pieces[-1]["loglik"] == whole["loglik"]
