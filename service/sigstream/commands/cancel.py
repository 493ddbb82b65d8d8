"""`sigstream cancel`: echo cancellation on audio files."""

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from sigstream.commands.terminal import say
from sigstream.errors import UserError
from sigstream.files.audio import Track, create_audio, open_audio
from sigstream.monitoring.compiling import announcing_compilation
from sigstream_pipelines import Block, Chain, ConfigError, Event, Limits, Pipeline

_KEYS = re.compile(r"\b(max_delay_ms|lookahead_ms)\b")
_ALIKE = 1e-4  # Channels whose difference has less of their energy than this are one signal.


class _Survey(NamedTuple):
    """What a first reading of a recording shows."""

    full_scale: float
    is_stereo: bool


def cancel(
    far: Annotated[Path, typer.Argument(help="What the loudspeaker played.")],
    mic: Annotated[Path, typer.Argument(help="What the microphone heard.")],
    out: Annotated[Path, typer.Argument(help="Where to write the cleaned audio.")],
    linear: Annotated[bool, typer.Option("--linear", help="Leave the suppressor out.")] = False,
    tail_ms: Annotated[float, typer.Option(help="The length of echo to model.")] = 256.0,
    algorithm: Annotated[str | None, typer.Option(help="fsu-rls or fsu-ftf.")] = None,
    comfort_noise: Annotated[
        bool, typer.Option(help="Keep the background's level while echo is suppressed.")
    ] = True,
    denoise: Annotated[bool, typer.Option("--denoise", help="Reduce the background too.")] = False,
    max_delay_ms: Annotated[float, typer.Option(help="How late an echo may be.")] = 1500.0,
    lookahead_ms: Annotated[float, typer.Option(help="How far FAR may be behind its echo.")] = 0.0,
    far_channels: Annotated[
        int | None,
        typer.Option(help="1 mixes FAR down. By default 2 if it has two channels that differ."),
    ] = None,
) -> None:
    """Cancel the echo in a recording, with the code that the service runs.

    OUT is mono, has the length, rate and sample format of MIC, and is aligned with it.
    """
    table: dict[str, Any] = {
        "suppress": not linear,
        "tail_ms": tail_ms,
        "comfort_noise": comfort_noise,
        "denoise": denoise,
        "max_delay_ms": max_delay_ms,
        "lookahead_ms": lookahead_ms,
    } | ({"algorithm": algorithm} if algorithm else {})
    with open_audio(far) as far_file, open_audio(mic) as mic_file, announcing_compilation(say):
        if out.exists() and (out.samefile(far) or out.samefile(mic)):
            raise UserError(f"{out} is one of the recordings; name a new file for the result")
        of_far, of_mic, rate = _survey(far, far_file), _survey(mic, mic_file), mic_file.samplerate
        far_channels = 1 + of_far.is_stereo if far_channels is None else far_channels
        chain = _start(table | {"far_channels": far_channels})
        played = Track(far, far_file, rate, mix=far_channels == 1 or far_file.channels != 2)
        heard = Track(mic, mic_file, rate, mix=True)
        with create_audio(out, like=mic_file) as write:

            def keep(events: list[Event]) -> None:
                for event in events:
                    if event.kind == "audio":
                        write(event.fields["samples"] * of_mic.full_scale)
                    else:
                        say(
                            "warning: "
                            + _KEYS.sub(lambda key: _flag(key[0]), event.fields["reason"])
                        )

            while len(second := heard.take(rate)):
                rows = np.empty((len(second), far_channels + 1))
                rows[:, :-1] = played.take_padded(len(second)) / of_far.full_scale
                rows[:, -1:] = second / of_mic.full_scale
                if np.isinf(rows).any():
                    raise UserError(f"{mic if np.isinf(second).any() else far} holds infinity")
                keep(chain.process(Block.of(rows, rate=rate)))
            keep(chain.flush())


def _start(table: dict[str, Any]) -> Chain:
    try:
        # The limit on taps protects a service from its devices, and this has no config to raise it.
        return Pipeline([{"type": "echo", **table}], limits=Limits(echo_taps=2**17)).start()
    except ConfigError as error:
        raise UserError(f"{_flag(error.key.rpartition('.')[2])}: {error.problem}") from None


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _survey(path: Path, sound: Any) -> _Survey:
    """Read a recording through, and go back to its start. A pipe is taken at its word."""
    from sigstream_pipelines.echo.scale import BEYOND_AUDIO, WIDE

    if not sound.seekable():
        return _Survey(1.0, sound.channels == 2)
    track, peak, energy, apart = Track(path, sound, sound.samplerate, mix=False), 0.0, 0.0, 0.0
    while len(piece := track.take(sound.samplerate)):
        piece = np.nan_to_num(piece, posinf=0, neginf=0).clip(-1e100, 1e100)
        peak, energy = max(peak, abs(piece).max()), energy + np.sum(piece**2)
        apart += np.sum((piece[:, 0] - piece[:, -1]) ** 2)
    if sound.frames:
        sound.seek(0)
    is_stereo = sound.channels == 2 and apart > _ALIKE * energy
    return _Survey(WIDE if peak > BEYOND_AUDIO else 1.0, bool(is_stereo))
