"""What a start does before it takes input: compare the config with the store, and replay."""

from collections.abc import Callable, Iterator

from sigstream.delivery.dispatcher import Dispatcher, Surroundings
from sigstream.delivery.journal import Journal, weight
from sigstream.delivery.store import Checkpoint, Entry, StreamKey, Tables
from sigstream.monitoring.logs import log
from sigstream.streams.entry import Origin
from sigstream.streams.stream import next_seq, renumbered

# Replays that may die before entries are replayed one at a time, to find the one to blame.
HASTY_REPLAYS = 2
# Times that the process must die on one entry. Once could be a power cut.
STRIKES = 3
# A stream gives no more outputs of a kind than its messages and its state have bytes. This many
# more allow for audio that was filled in, and make the step plain to see.
SPARE_SEQS = 1_000_000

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
    _keep_numbers_apart(entries, around, journal)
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


def _keep_numbers_apart(entries: list[Entry], around: Surroundings, journal: Journal) -> None:
    """A crash may have lost count of outputs that a changed pipeline won't give again.

    So its streams that have entries go on above any `seq` that those can have used.
    """
    store, routes = around.store, around.routes
    before: dict[str, str] = store.meta("numberings", {})
    now = {name: route.numbering for name, route in routes.items()}
    changed = {name for name in now if before.get(name, now[name]) != now[name]}
    for name, fingerprint in store.meta("pipelines", {}).items():  # All that older stores have.
        if name in routes and routes[name].fingerprint != fingerprint:
            changed.add(name)
    journal.remember(numberings=before | now)

    by_stream: dict[StreamKey, list[Entry]] = {}
    for entry in entries:
        if entry.pipeline in changed:
            by_stream.setdefault((entry.pipeline, entry.stream), []).append(entry)
    for key, its in by_stream.items():
        state, heard, waits = store.checkpoint(key) or Checkpoint(b"", its[0].arrival, {})
        unused = (next_seq(state) if state else its[0].first_seq) + weight(its) + len(state)
        saved = Checkpoint(renumbered(state, unused + SPARE_SEQS), heard, waits)
        journal.changes().checkpoints[key] = saved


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
