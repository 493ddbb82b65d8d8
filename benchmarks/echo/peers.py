"""Every canceller as a function from far and mic, at 16 kHz, to the cleaned microphone."""

import ctypes
import ctypes.util
from collections.abc import Callable
from functools import partial

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo import EchoCanceller

RATE = 16_000
FRAME = RATE // 100

Canceller = Callable[[Floats, Floats], Floats]

_SET_SAMPLING_RATE, _SET_ECHO_STATE = 24, 24


def ours(far: Floats, mic: Floats, **settings) -> Floats:
    """In 10 ms pieces, as the peers take it."""
    canceller = EchoCanceller(RATE, **settings)
    pieces = [
        canceller.process(far[at : at + FRAME], mic[at : at + FRAME])
        for at in range(0, len(mic), FRAME)
    ]
    return np.concatenate((*pieces, canceller.flush()))


def speex(far: Floats, mic: Floats, taps: int = 4096, suppress: bool = False) -> Floats:
    library = ctypes.CDLL(ctypes.util.find_library("speexdsp"))
    pointer = ctypes.c_void_p
    library.speex_echo_state_init.restype = library.speex_preprocess_state_init.restype = pointer
    echo = pointer(library.speex_echo_state_init(FRAME, taps))
    library.speex_echo_ctl(echo, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(RATE)))
    suppressor = pointer(library.speex_preprocess_state_init(FRAME, RATE))
    library.speex_preprocess_ctl(suppressor, _SET_ECHO_STATE, echo)
    played, heard = _frames(far), _frames(mic)
    cleaned = np.empty_like(heard)
    starts = [frames.ctypes.data for frames in (heard, played, cleaned)]
    for offset in range(0, heard.nbytes, heard[0].nbytes):
        frames = [pointer(start + offset) for start in starts]
        library.speex_echo_cancellation(echo, *frames)
        if suppress:
            library.speex_preprocess_run(suppressor, frames[-1])
    library.speex_preprocess_state_destroy(suppressor)
    library.speex_echo_state_destroy(echo)
    return cleaned.ravel()[: len(mic)] / 32768


def aec3(far: Floats, mic: Floats) -> Floats:
    from livekit import rtc

    module = rtc.AudioProcessingModule(echo_cancellation=True)
    cleaned = _frames(mic)
    for played, heard in zip(_frames(far), cleaned, strict=True):
        module.process_reverse_stream(rtc.AudioFrame(played.tobytes(), RATE, 1, FRAME))
        frame = rtc.AudioFrame(heard.tobytes(), RATE, 1, FRAME)
        module.process_stream(frame)
        heard[:] = frame.data
    return cleaned.ravel()[: len(mic)] / 32768


def aec3_unwrapped(far: Floats, mic: Floats) -> Floats:
    """The whole signal in one call, for timing: Python is charged nothing for each frame."""
    from pywebrtc_audio import AudioProcessor

    processor = AudioProcessor(sample_rate=RATE, echo_cancellation=True)
    return processor.process(mic.astype(np.float32), far.astype(np.float32))


def _frames(samples: Floats) -> np.ndarray:
    whole = np.pad(samples, (0, -len(samples) % FRAME))
    return np.clip(np.rint(whole * 32768), -32768, 32767).astype(np.int16).reshape(-1, FRAME)


CANCELLERS: dict[str, Canceller] = {
    "speex": speex,
    "speex-suppressor": partial(speex, suppress=True),
    "aec3": aec3,
    "sigstream-linear": partial(ours, suppress=False),
    "sigstream-no-comfort": partial(ours, comfort_noise=False),
    "sigstream": ours,
}
