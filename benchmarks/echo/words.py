"""Words that PocketSphinx gets right when a voice interrupts a device's echo.

python -m benchmarks.echo.words DATA [--only CANCELLER ...]

Like an assistant's, the recogniser has a small vocabulary: the words of the voice's sentences, in
any order. A word is right if it is also heard, in that order, in the voice alone.
"""

import argparse
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np
from pocketsphinx import Decoder

from benchmarks.echo.peers import CANCELLERS, RATE
from benchmarks.echo.scenes import CHOSEN_ON, interruptions
from sigstream_pipelines.block import Floats

# CMU Arctic's prompts a0004 to a0006.
SENTENCES = (
    "lord but i'm glad to see you again phil",
    "will we ever forget it",
    "god bless 'em i hope i'll go on seeing them forever",
)


def recogniser() -> Decoder:
    decoder = Decoder(samprate=RATE, loglevel="FATAL", lm=None, bestpath=False, wip=1e-4)
    words = " | ".join(" ".join(SENTENCES).split())
    decoder.add_jsgf_string("words", f"#JSGF V1.0; grammar words; public <all> = ({words})*;")
    decoder.activate_search("words")
    return decoder


def heard(decoder: Decoder, samples: Floats) -> list[str]:
    """The words in the second half, which is where the voice is."""
    half = samples[len(samples) // 2 :]
    decoder.reinit_feat()  # Or it would remember the noise of the last recording.
    decoder.start_utt()
    decoder.process_raw((half / abs(half).max() * 16_000).astype(np.int16).tobytes(), full_utt=True)
    decoder.end_utt()
    return decoder.hyp().hypstr.split() if decoder.hyp() else []


def right(said: list[str], words: list[str]) -> int:
    return sum(run.size for run in SequenceMatcher(None, said, words).get_matching_blocks())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=CANCELLERS, default=list(CANCELLERS))
    options = parser.parse_args()
    decoder = recogniser()
    scenes = [dict(interruptions(options.data, under_db)) for under_db in (10, 20)]
    said = {name: heard(decoder, scene.near) for name, scene in scenes[0].items()}

    def cell(counts: dict[str, int]) -> str:
        return f"{sum(counts.values())} ({sum(counts[name] for name in counts.keys() - CHOSEN_ON)})"

    total = cell({name: len(words) for name, words in said.items()})
    print(f"| words right of {total} | at −10 dB | at −20 dB |\n|---|---|---|")
    for canceller in options.only:
        cancel = CANCELLERS[canceller]
        counts = [
            {
                name: right(said[name], heard(decoder, cancel(s.far, s.mic)))
                for name, s in made.items()
            }
            for made in scenes
        ]
        print(f"| {canceller} | {' | '.join(map(cell, counts))} |", flush=True)


if __name__ == "__main__":
    main()
