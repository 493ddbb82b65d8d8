"""`state.forget_s`: drops the stored state of streams that have long been silent."""

from sigstream.delivery.dispatcher import Dispatcher, Surroundings
from sigstream.delivery.journal import Journal
from sigstream.delivery.store import StreamKey
from sigstream.streams.stream import next_seq
from sigstream_pipelines import Metric

# The longest time between sweeps. The first waits as long, since after an outage a stream only
# seems silent until the broker has handed over its queue.
_SWEEP_S = 60.0
_AT_ONCE = 200  # Streams. Each state is read on the event loop.
_FORGOTTEN = Metric("forgotten_streams", "Streams whose state was dropped after state.forget_s.")


class Forgetting:
    """Raises a pipeline's entry in `first_seqs` above every `seq` of the streams that it drops.

    Any new stream could be one of those, come back, so all count on from there.
    """

    def __init__(
        self,
        around: Surroundings,
        journal: Journal,
        dispatcher: Dispatcher,
        first_seqs: dict[str, int],
    ) -> None:
        self._around = around
        self._journal = journal
        self._dispatcher = dispatcher
        self._first_seqs = first_seqs
        self._counter = around.metrics.family(_FORGOTTEN)
        self._swept = 0.0  # By the timers' clock.
        self._candidates: list[StreamKey] = []

    def tick(self) -> None:
        if (forget_s := self._around.config.state.forget_s) is None:
            return
        cutoff, now = self._around.clocks.wall() - forget_s, self._dispatcher.timers.now
        if not self._candidates and now - self._swept >= min(forget_s / 2, _SWEEP_S):
            self._candidates, self._swept = self._around.store.silent_since(cutoff), now
        for key in self._candidates[-_AT_ONCE:]:
            self._forget(key, cutoff)
        del self._candidates[-_AT_ONCE:]

    def _forget(self, key: StreamKey, cutoff: float) -> None:
        dispatcher, stored = self._dispatcher, self._around.store.checkpoint(key)
        queue = dispatcher.queues.get(key)
        if stored is None or max(stored.heard, queue.heard if queue else 0) >= cutoff:
            return
        dispatcher.timers.follow(key, {})  # Or `repeat_s` would keep it busy for ever.
        if key in self._journal.dormant or (queue and not dispatcher.evict(queue)):
            return
        self._first_seqs[key[0]] = max(self._first_seqs.get(key[0], 0), next_seq(stored.state))
        self._journal.remember(first_seqs=self._first_seqs.copy())
        self._journal.changes().forgotten.append(key)
        self._counter.inc()
