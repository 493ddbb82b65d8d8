"""A chain that undoes a block when a stage fails halfway."""

from sigstream.messages.refusal import BadMessage
from sigstream.state_codec import pack_state, unpack_state
from sigstream_pipelines import BadInput, Block, Chain, Event, Pipeline
from sigstream_pipelines.chain import ChainBroken

# Saving before every block would cost more than most blocks do. So the blocks since the last save
# are kept instead, up to these bounds, and run again after a failure.
_MOST_BLOCKS = 256
_MOST_SAMPLES = 100_000


class SafeChain:
    """Stages are created with the first block, so a topic that only sends junk costs nothing."""

    __slots__ = ("_chain", "_pipeline", "_samples", "_saved", "_since")

    def __init__(self, pipeline: Pipeline, saved: bytes | None) -> None:
        self._pipeline = pipeline
        self._saved = saved
        self._since: list[Block] = []
        self._samples = 0
        self._chain: Chain | None = None

    def process(self, block: Block) -> list[Event]:
        """Raises `BadMessage`, and is then as it was before."""
        if len(self._since) >= _MOST_BLOCKS or self._samples >= _MOST_SAMPLES:
            self.save()
        try:
            events = self._running().process(block)
        except BadInput as error:
            raise BadMessage("refused", str(error)) from None
        except ChainBroken as error:
            self._undo()
            refused = isinstance(error.__cause__, BadInput)
            raise BadMessage("refused" if refused else "failure", str(error)) from error
        self._since.append(block)
        self._samples += len(block)
        return events

    def flush(self) -> list[Event]:
        try:
            return self._chain.flush() if self._chain else []
        except (BadInput, ChainBroken) as error:
            raise BadMessage("failure", str(error)) from error

    def glance(self) -> list[tuple[str, dict[str, float]]]:
        return self._chain.glance() if self._chain else []

    def save(self) -> bytes | None:
        if self._since:
            self._saved = pack_state(self._running().save())
            self._since, self._samples = [], 0
        return self._saved

    def _running(self) -> Chain:
        if self._chain is None:
            self._chain = self._pipeline.start(unpack_state(self._saved) if self._saved else None)
        return self._chain

    def _undo(self) -> None:
        self._chain = None
        for block in self._since:
            self._running().process(block)
        self.save()
