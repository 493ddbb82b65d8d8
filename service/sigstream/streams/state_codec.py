"""Saved state as bytes: MessagePack with one extension type for numeric arrays, and no pickles."""

import msgpack
import numpy as np

from sigstream_pipelines import State

_ARRAY = 1


def pack_state(state: State) -> bytes:
    packed: bytes = msgpack.packb(state, default=_pack_array)
    return packed


def unpack_state(packed: bytes) -> State:
    state: State = msgpack.unpackb(packed, ext_hook=_unpack_array)
    return state


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return msgpack.ExtType(
            _ARRAY, msgpack.packb((value.dtype.str, value.shape, value.tobytes()))
        )
    raise TypeError(f"a stage's state can't hold {type(value).__name__}")


def _unpack_array(code: int, packed: bytes) -> object:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    dtype, shape, content = msgpack.unpackb(packed)
    return np.frombuffer(content, dtype).reshape(shape).copy()
