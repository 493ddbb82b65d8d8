"""`sigstream cancel`: echo cancellation on audio files."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from sigstream.commands.terminal import say
from sigstream.errors import UserError
from sigstream.files.audio import Track, create_audio, open_audio
from sigstream.monitoring.compiling import announcing_compilation
from sigstream_pipelines import Block, ConfigError, Event, Limits, Pipeline


def cancel(
    far: Annotated[Path, typer.Argument(help="What the loudspeaker played.")],
    mic: Annotated[Path, typer.Argument(help="What the microphone heard.")],
    out: Annotated[Path, typer.Argument(help="Where to write the cleaned audio.")],
    linear: Annotated[bool, typer.Option("--linear", help="Leave the suppressor out.")] = False,
    tail_ms: Annotated[float, typer.Option(help="The length of echo to model.")] = 256.0,
    algorithm: Annotated[str | None, typer.Option(help="fsu-rls or fsu-ftf.")] = None,
) -> None:
    """Cancel the echo in a recording, with the code that the service runs.

    OUT is mono, has the length, rate and sample format of MIC, and is aligned with it.
    """
    table = {"type": "echo", "suppress": not linear, "tail_ms": tail_ms}
    try:
        # The limit on taps protects a service from its devices, and this has no config to raise it.
        stages = [table | {"algorithm": algorithm} if algorithm else table]
        chain = Pipeline(stages, limits=Limits(echo_taps=2**17)).start()
    except ConfigError as error:
        option = error.key.rpartition(".")[2].replace("_", "-")
        raise UserError(f"--{option}: {error.problem}") from None
    with open_audio(far) as far_file, open_audio(mic) as mic_file, announcing_compilation(say):
        if out.exists() and (out.samefile(far) or out.samefile(mic)):
            raise UserError(f"{out} is one of the recordings; name a new file for the result")
        rate = mic_file.samplerate
        played, heard = Track(far, far_file, rate, mix=True), Track(mic, mic_file, rate, mix=True)
        with create_audio(out, like=mic_file) as write:

            def keep(events: list[Event]) -> None:
                for event in events:
                    write(event.fields["samples"])

            while len(second := heard.take(rate)):
                pair = np.hstack((played.take_padded(len(second)), second))
                if np.isinf(pair).any():
                    raise UserError(f"{far if np.isinf(pair[:, 0]).any() else mic} holds infinity")
                keep(chain.process(Block.of(pair, rate=rate)))
            keep(chain.flush())
