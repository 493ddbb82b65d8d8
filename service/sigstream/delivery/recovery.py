"""What a start does before it takes input: compare the config with the store, and replay."""

from collections.abc import Callable, Iterator

from sigstream.delivery.dispatcher import Dispatcher, Surroundings
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import Entry, Tables
from sigstream.monitoring.logs import log
from sigstream.streams.entry import Origin

# Replays that may die before entries are replayed one at a time, to find the one to blame.
HASTY_REPLAYS = 2
# Times that the process must die on one entry. Once could be a power cut.
STRIKES = 3

Steps = Iterator[Callable[[], bool]]  # Each is a condition that must hold before it goes on.


def recover(around: Surroundings, journal: Journal, dispatcher: Dispatcher) -> Steps:
    store = around.store
    fingerprints = {name: route.fingerprint for name, route in around.routes.items()}
    known: dict[str, str] = store.meta("pipelines", {})
    for name, fingerprint in known.items():
        if name not in fingerprints:
            log.warning("pipeline is gone from the config; its state stays stored", pipeline=name)
        elif fingerprint != fingerprints[name]:
            log.warning("pipeline changed, so its streams start again", pipeline=name)

    for key, waits in store.waits().items():
        if key[0] in fingerprints:
            dispatcher.timers.follow(key, waits)
    entries = journal.recover(store, fingerprints, around.clocks.steady())
    unfinished: int = store.meta("unfinished_replays", 0)
    journal.remember(pipelines=fingerprints, unfinished_replays=unfinished + 1)
    yield journal.barrier()
    if unfinished < HASTY_REPLAYS:
        yield _replay(entries, dispatcher)
    else:
        yield from _replay_singly(entries, store, journal, dispatcher)
    journal.remember(unfinished_replays=0, suspect=None)
    yield journal.barrier()
    dispatcher.checkpoint()
    if entries:
        log.info("replayed the journal", messages=len(entries))


def _replay(entries: list[Entry], dispatcher: Dispatcher) -> Callable[[], bool]:
    for entry in entries:
        dispatcher.expect(entry)
    dispatcher.enqueue(entries)
    return lambda: not dispatcher.queued.total()


def _replay_singly(
    entries: list[Entry], store: Tables, journal: Journal, dispatcher: Dispatcher
) -> Steps:
    """Note each entry before processing it, so that one which kills the process is found out."""
    suspect, strikes = store.meta("suspect") or (None, 0)
    for entry in entries:
        earlier = strikes if entry.id == suspect else 0
        if earlier >= STRIKES:
            entry.origin = Origin.CRASHED_THE_SERVICE
            entry.refusal = f"the service died {earlier} times on this message, so it is left out"
            journal.changes().amended.append(entry)
        journal.remember(suspect=(entry.id, earlier + 1))
        yield journal.barrier()
        yield _replay([entry], dispatcher)
