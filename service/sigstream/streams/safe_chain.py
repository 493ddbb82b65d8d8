"""A chain that undoes a block when a stage fails halfway."""

import traceback
from collections.abc import Sequence
from contextlib import suppress

from sigstream.messages.refusal import BadMessage
from sigstream.streams.route import Route
from sigstream.streams.state_codec import pack_state, unpack_state
from sigstream_pipelines import BadInput, Block, Chain, Event, Meter
from sigstream_pipelines.chain import ChainBroken

# Saving before every block would cost more than most blocks do. So the blocks since the last save
# are kept instead, up to these bounds, and run again after a failure.
_MOST_BLOCKS = 256
_MOST_SAMPLES = 100_000


class SafeChain:
    """Stages are created with the first block, so a topic that only sends junk costs nothing."""

    __slots__ = ("_chain", "_route", "_samples", "_saved", "_since")

    def __init__(self, route: Route, saved: bytes | None) -> None:
        self._route = route
        self._saved = saved
        self._since: list[Block] = []
        self._samples = 0
        self._chain: Chain | None = None

    def process(self, block: Block) -> list[Event]:
        """Raises `BadMessage`, and is then as it was before."""
        try:
            events = self._running().process(block)
        except BadInput as error:
            raise BadMessage("refused", str(error)) from None
        except Exception as error:
            self._undo()
            raise failure(error, self._route.meter) from error
        self._keep(block)
        return events

    def process_each(self, block: Block, ends: Sequence[int]) -> list[list[Event]] | None:
        """Each message's events. If any is refused it gives None, and is as it was before."""
        try:
            events = self._running().process_each(block, ends)
        except Exception:
            self._undo()
            return None
        self._keep(block)
        return events

    def relearn(self) -> None:
        """Raises `BadMessage`, and is then as it was before."""
        try:
            self._running().relearn()
            self._saved, self._since, self._samples = pack_state(self._running().save()), [], 0
        except Exception as error:
            self._undo()
            raise failure(error, self._route.meter) from error

    def flush(self) -> list[Event]:
        try:
            return self._chain.flush() if self._chain else []
        except (BadInput, ChainBroken) as error:
            raise failure(error, self._route.meter) from error

    def next_frame(self) -> tuple[float, float] | None:
        """It is only a hint, so a stage's fault in giving it is passed over."""
        with suppress(Exception):
            if self._chain and (frame := self._chain.next_frame()) and 0 <= frame[1] < frame[0] < 1:
                return frame
        return None

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        return self._chain.glance() if self._chain else []

    def save(self) -> bytes | None:
        if self._since:
            try:
                self._saved = pack_state(self._running().save())
            except Exception as error:  # A stage's fault, and no reason to stop other streams.
                self._route.meter.warn(
                    f"a stream's state can't be saved, so it may be lost: {error}"
                )
            self._since, self._samples = [], 0
        return self._saved

    def _running(self) -> Chain:
        if self._chain is None:
            state = unpack_state(self._saved) if self._saved else None
            self._chain = self._route.pipeline.start(state)
        return self._chain

    def _keep(self, block: Block) -> None:
        self._since.append(block)
        self._samples += len(block.t)
        if len(self._since) >= _MOST_BLOCKS or self._samples >= _MOST_SAMPLES:
            self.save()

    def _undo(self) -> None:
        self._chain = None
        try:
            for block in self._since:
                self._running().process(block)
        except Exception:
            self._route.meter.warn("a stage failed on input it had taken before; some is now lost")
            self._chain, self._since, self._samples = None, [], 0
        self.save()


def failure(error: Exception, meter: Meter) -> BadMessage:
    """What to tell the sender about an exception. If it is a fault, the log gets its traceback."""
    cause = error.__cause__ if isinstance(error, ChainBroken) and error.__cause__ else error
    if isinstance(cause, BadInput):
        return BadMessage("refused", str(error))
    frames = "".join(traceback.format_tb(cause.__traceback__))
    meter.warn(f"{type(cause).__name__} while processing a message\n{frames}")
    return BadMessage("failure", str(error) if cause is not error else repr(error))
