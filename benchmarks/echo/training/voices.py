"""Speech to train on: Debian's pocketsphinx-testdata, and Flite's voices reading its licence."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile

from benchmarks.echo.peers import RATE
from sigstream_pipelines.block import Floats

RECORDINGS = Path("/usr/share/pocketsphinx/test/data")
TEXT = Path("/usr/share/common-licenses/Apache-2.0")


def talkers() -> list[Floats]:
    """One long stretch of speech for each."""
    people = [
        np.concatenate([soundfile.read(path)[0] for path in sorted(folder.glob("*.wav"))])
        for folder in (RECORDINGS / "librivox", RECORDINGS / "cards")
    ]
    raw = [np.fromfile(path, "<i2").astype(float) for path in sorted(RECORDINGS.rglob("*.raw"))]
    people.append(np.concatenate([clip / clip.std() for clip in raw]))
    words = TEXT.read_text().split()
    voices = [("slt", 175), ("slt", 220), ("awb", 125), ("rms", 100), ("kal16", 110)]
    for index, (voice, pitch) in enumerate(voices):
        people.append(_spoken(" ".join(words[250 * index :][:200]), voice, pitch))
    return [speech / speech.std() for speech in people]


def _spoken(text: str, voice: str, pitch: int) -> Floats:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        tune = [f"int_f0_target_mean={pitch}", f"int_f0_target_stddev={pitch // 5}"]
        command = ["flite", "-voice", voice, "--setf", tune[0], "--setf", tune[1]]
        subprocess.run([*command, "-t", text, "-o", path], check=True)
        speech, rate = soundfile.read(path)
    assert rate == RATE
    return speech
