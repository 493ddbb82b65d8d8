"""What a start does before it connects: compare the config with the store, and replay."""

from sigstream.delivery.dispatcher import Dispatcher
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import Entry, Origin, Store
from sigstream.monitoring.logs import log

# Replays that may die before entries are replayed one at a time, to find the one to blame.
HASTY_REPLAYS = 2
# Times that the process must die on one entry. Once could be a power cut.
STRIKES = 3


async def recover(store: Store, journal: Journal, dispatcher: Dispatcher) -> None:
    fingerprints = {name: route.fingerprint for name, route in dispatcher.routes.items()}
    known: dict[str, str] = store.meta("pipelines", {})
    for name, fingerprint in known.items():
        if name not in fingerprints:
            log.warning("pipeline is gone from the config; its state stays stored", pipeline=name)
        elif fingerprint != fingerprints[name]:
            log.warning("pipeline changed, so its streams start again", pipeline=name)

    entries = journal.recover(fingerprints)
    unfinished: int = store.meta("unfinished_replays", 0)
    await journal.note(pipelines=fingerprints, unfinished_replays=unfinished + 1)
    if unfinished < HASTY_REPLAYS:
        await _replay(entries, dispatcher)
    else:
        await _replay_singly(entries, store, journal, dispatcher)
    await journal.note(unfinished_replays=0, suspect=None)
    dispatcher.checkpoint()
    if entries:
        log.info("replayed the journal", messages=len(entries))


async def _replay(entries: list[Entry], dispatcher: Dispatcher) -> None:
    for entry in entries:
        dispatcher.expect(entry)
    dispatcher.enqueue(entries)
    await dispatcher.drained()


async def _replay_singly(
    entries: list[Entry], store: Store, journal: Journal, dispatcher: Dispatcher
) -> None:
    """Note each entry before processing it, so that one which kills the process is found out."""
    suspect, strikes = store.meta("suspect") or (None, 0)
    for entry in entries:
        earlier = strikes if entry.id == suspect else 0
        if earlier >= STRIKES:
            entry.origin = Origin.CRASHED_THE_SERVICE
            entry.refusal = f"the service died {earlier} times on this message, so it is left out"
            journal.amend(entry)
        await journal.note(suspect=(entry.id, earlier + 1))
        await _replay([entry], dispatcher)
