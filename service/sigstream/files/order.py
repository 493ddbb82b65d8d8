"""Files that list the newest reading first, as many exports do."""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from tempfile import TemporaryFile
from typing import Any

from sigstream.files.record import Record, Source
from sigstream.messages.refusal import BadMessage
from sigstream.messages.times import NO_HABITS, read_time, zone_named

_RECORDS_IN_MEMORY = 1000


def runs_backward(stamps: Iterable[Any], source: Source, fewest_steps: int) -> bool:
    """Whether time falls more than twice as often as it rises."""
    settings, times = source.settings, []
    zone, habits = zone_named(settings.timezone), NO_HABITS._replace(date_order=settings.date_order)
    for stamp in stamps:
        with suppress(BadMessage):
            moment, habits = read_time(stamp, "", settings.time_unit, zone, habits)
            times.append(moment)
    falls = sum(after < before for before, after in pairwise(times))
    rises = sum(after > before for before, after in pairwise(times))
    return falls >= fewest_steps and falls > 2 * rises


def warn_of_order(source: Source) -> None:
    source.warn(
        f"{source.name} has the newest row first, and is read in that order; give it as a file,"
        " not through a pipe, to have it read oldest first"
    )


def backward(records: Iterator[Record]) -> Iterator[Record]:
    """The records in reverse, by way of a temporary file that only this process can reach."""
    with TemporaryFile() as spool:
        starts = []
        while some := list(islice(records, _RECORDS_IN_MEMORY)):
            starts.append(spool.tell())
            pickle.dump(some, spool)
        for start in reversed(starts):
            spool.seek(start)
            yield from reversed(pickle.load(spool))
