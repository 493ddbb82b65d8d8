"""The sizes that follow from a sample rate."""

from math import log2

from sigstream_pipelines.errors import BadInput

LOWEST_RATE, HIGHEST_RATE = 4_000, 192_000
LONGEST_TAIL_MS = 10_000


class Framing:
    """block: samples worked on at a time, the largest power of two within 16 ms."""

    def __init__(self, rate: float, tail_ms: float) -> None:
        if not LOWEST_RATE <= rate <= HIGHEST_RATE:
            raise BadInput(
                f"echo cancellation needs a rate from {LOWEST_RATE:,} to {HIGHEST_RATE:,} Hz,"
                f" not {rate:g}"
            )
        self.rate = rate
        self.block = 2 ** int(log2(0.016 * rate) + 1e-9)
        self.taps = max(2, round(tail_ms * rate / 1000))
