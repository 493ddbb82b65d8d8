"""The sizes that follow from a sample rate and the settings."""

from math import ceil, log2

from sigstream_hardware.jit.classes import Compiled
from sigstream_pipelines.errors import BadInput

LOWEST_RATE, HIGHEST_RATE = 4_000, 192_000
TAIL_MS, LONGEST_TAIL_MS = 256.0, 10_000
MAX_DELAY_MS, LONGEST_DELAY_MS = 1_500.0, 10_000
LONGEST_LOOKAHEAD_MS = 2_000

REACH = 16  # Samples either way that the far end's interpolator reads.
# The microphone waits this many samples, so that the interpolator can read ahead of an echo that
# has no delay at all. Frames are shorter by as much, which keeps the latency within two blocks.
MIC_DELAY = 2 * REACH


class Framing(Compiled):
    """block: samples worked on at a time, the largest power of two within 16 ms.

    A frame is two blocks, and its spectrum has `bins` frequencies. `longest_lag` is how many
    samples the microphone, once held back by `lookahead`, may be behind the far end.
    """

    rate: float
    block: int
    bins: int
    seconds: float
    taps: int
    lookahead: int
    emphasis: float

    def __init__(
        self,
        rate: float,
        tail_ms: float = TAIL_MS,
        max_delay_ms: float = MAX_DELAY_MS,
        lookahead_ms: float = 0.0,
        speakers: int = 1,
    ) -> None:
        if not LOWEST_RATE <= rate <= HIGHEST_RATE:
            raise BadInput(
                f"echo cancellation needs a rate from {LOWEST_RATE:,} to {HIGHEST_RATE:,} Hz,"
                f" not {rate:g}"
            )
        self.rate, self.speakers, self.max_delay_ms = rate, speakers, max_delay_ms
        self.block = 2 ** int(log2(0.016 * rate) + 1e-9)
        self.bins = self.block + 1
        self.seconds = self.block / rate
        self.taps = max(2, round(tail_ms * rate / 1000))
        self.lookahead = self.samples(lookahead_ms / 1000)
        # Two blocks spare, since an echo's strongest part may come a little after its first.
        self.longest_lag = self.samples(max_delay_ms / 1000) + self.lookahead + 2 * self.block
        # Speech falls off with frequency. Tilting it back keeps its lows from masking its highs.
        self.emphasis = 0.9 ** (16_000 / rate)

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate)

    def blocks(self, seconds: float) -> int:
        return ceil(seconds / self.seconds)

    def bin(self, hertz: float) -> int:
        return min(self.bins, round(2 * hertz * self.seconds))

    def keep(self, seconds: float) -> float:
        """What a running mean with this time constant keeps of itself at each block."""
        return 1 - self.seconds / seconds
