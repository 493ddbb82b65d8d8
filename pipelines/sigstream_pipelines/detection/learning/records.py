"""NumPy records, in which these kernels keep their state under names, and how they are saved."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sigstream_pipelines.detection.detector import saved_array
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import State

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def layout(**fields: Any) -> np.dtype[Any]:
    """A record's type, from each field's."""
    return np.dtype(list(fields.items()), align=True)


def save_records(records: Records) -> State:
    return {name: records[name].copy() for name in records.dtype.names or ()}


def restored_records(state: State, like: Records) -> Records:
    """Saved records, which must be of the type and number of `like`."""
    records = np.zeros_like(like)
    for name in like.dtype.names or ():
        values = saved_array(state, name, *like[name].shape)
        # Counts become indices, of which a kernel checks none.
        if like[name].dtype.kind in "iu" and not ((values >= 0) & (values < 2**53)).all():
            raise BadInput(f"the state is damaged: its {name!r} is not a count")
        records[name] = values
    return records
