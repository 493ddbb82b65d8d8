"""Fits the suppressor's network to the examples. Needs `pip install jax optax`.

python -m benchmarks.echo.training.train FOLDER WEIGHTS.npz [--steps N] [--resume]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sigstream_pipelines.echo.suppressor.cues import BANDS
from sigstream_pipelines.echo.suppressor.network import (
    HEADROOM,
    OVERALL_UNITS,
    QUARTERS,
    SHAPES,
    UNITS,
)

CALLS_AT_ONCE, FRAMES_AT_ONCE = 16, 50
LOUDNESS = 0.2  # The power of a band, raised to this, is roughly how loud it seems.
VOICE_WEIGHT = 1.2  # How much worse it is to take voice away than to leave as much echo.
NO_ECHO_WEIGHT = 8.0  # The same, in a call that has no echo at all.
NOISE_UNDER_ECHO = 0.1  # Noise is left alone, except that it may go down with the echo.


def gains(weights, state, cues):
    """The network over (frames, calls, bands, cues). Returns its state and the gains."""
    memory, overall = state
    seen = jax.nn.relu(cues @ weights["see"] + weights["place"])
    frames, calls = cues.shape[:2]
    quarters = seen.reshape(frames, calls, QUARTERS, -1, UNITS).mean(3).reshape(frames, calls, -1)
    overall, overalls = _gru(
        overall, _affine(quarters, weights["overall_in"]), weights["overall_back"]
    )
    advice = _affine(overalls, weights["advise"])[:, :, None]
    edged = jnp.pad(seen, ((0, 0), (0, 0), (1, 1), (0, 0)))
    neighbours = jnp.concatenate([edged[:, :, side : side + BANDS] for side in range(3)], -1)
    news = neighbours @ weights["band_in"] + advice[..., :-UNITS]
    memory, memories = _gru(memory, news, weights["band_back"])
    judged = jnp.concatenate((memories, seen), -1) @ weights["judge"] + advice[..., -UNITS:]
    verdict = _affine(jax.nn.relu(judged), weights["decide"])[..., 0]
    return (memory, overall), jnp.minimum(1, HEADROOM * jax.nn.sigmoid(verdict))


def _affine(rows, matrix):
    return rows @ matrix[:-1] + matrix[-1]


def _gru(memory, news, back):
    def squash(value):
        return value * jax.lax.rsqrt(1 + value * value)

    def step(memory, news):
        new, old = jnp.split(news, 3, -1), jnp.split(memory @ back, 3, -1)
        update, reset = (0.5 + 0.5 * squash(new[i] + old[i]) for i in range(2))
        memory += update * (squash(new[2] + reset * old[2]) - memory)
        return memory, memory

    return jax.lax.scan(step, memory, news)


def loss(weights, state, cues, loudness):
    state, gain = gains(weights, state, cues)
    left, voice, wanted, care = jnp.moveaxis(loudness, -1, 0)
    published = (gain + 1e-3) ** (2 * LOUDNESS) * left
    excess, lack = jax.nn.relu(published - wanted), jax.nn.relu(wanted - published)
    lost_voice = jax.nn.relu(voice - published)
    return jnp.mean(excess**2 + 0.02 * excess + 0.3 * lack**2 + care * lost_voice**2), state


def load(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A call's cues; the loudness of what is left, of the voice and of the aim; and a weight."""
    with np.load(path) as call:
        cues, (left, voice, noise, echo) = call["cues"], np.moveaxis(call["powers"], -1, 0)
    echoing = (echo.sum(1) > 2 * noise.sum(1))[:, np.newaxis]
    wanted = voice + noise * np.where(echoing, NOISE_UNDER_ECHO, 1)
    level = max(voice.mean(), echo.mean(), 30 * noise.mean())
    powers = np.minimum(np.stack((left, voice, wanted), -1), left[..., np.newaxis])
    care = np.full((*left.shape, 1), VOICE_WEIGHT if echo.any() else NO_ECHO_WEIGHT)
    return cues, np.concatenate(((powers / level) ** LOUDNESS, care), -1).astype(np.float16)


def batches(calls: list, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """Stretches of calls in order, each call at its own place, and which of them are new."""
    length = len(calls[0][0])
    chosen = rng.integers(len(calls), size=CALLS_AT_ONCE)
    starts = np.arange(CALLS_AT_ONCE) * FRAMES_AT_ONCE % length
    while True:
        pieces = [
            [part[start : start + FRAMES_AT_ONCE] for part in calls[index]]
            for index, start in zip(chosen, starts, strict=True)
        ]
        cues, loudness = (
            np.stack(parts, 1, dtype=np.float32) for parts in zip(*pieces, strict=True)
        )
        # Half of the calls inherit a memory, so that it stays sound over any length of time.
        yield cues, loudness, (starts == 0) & (rng.random(CALLS_AT_ONCE) < 0.5)
        starts = (starts + FRAMES_AT_ONCE) % length
        chosen = np.where(starts, chosen, rng.integers(len(calls), size=CALLS_AT_ONCE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--rate", type=float, default=6e-3)
    parser.add_argument("--resume", action="store_true")
    options = parser.parse_args()
    rng = np.random.default_rng(options.steps)
    calls = [load(path) for path in sorted(options.folder.glob("call-*.npz"))]
    weights = {
        name: rng.normal(0, 0.7 / np.sqrt(shape[0]), shape) for name, shape in SHAPES.items()
    }
    weights = jax.tree.map(
        jnp.float32, dict(np.load(options.weights)) if options.resume else weights
    )
    schedule = optax.warmup_cosine_decay_schedule(0, options.rate, 50, options.steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.05), optax.adamw(schedule, weight_decay=0.02)
    )

    @jax.jit
    def step(weights, momentum, state, cues, loudness, new):
        state = (state[0] * ~new[:, None, None], state[1] * ~new[:, None])
        (cost, state), slope = jax.value_and_grad(loss, has_aux=True)(
            weights, state, cues, loudness
        )
        change, momentum = optimiser.update(slope, momentum, weights)
        return optax.apply_updates(weights, change), momentum, state, cost

    momentum, costs = optimiser.init(weights), []
    state = (jnp.zeros((CALLS_AT_ONCE, BANDS, UNITS)), jnp.zeros((CALLS_AT_ONCE, OVERALL_UNITS)))
    for done, batch in zip(range(1, options.steps + 1), batches(calls, rng), strict=False):
        weights, momentum, state, cost = step(weights, momentum, state, *batch)
        costs.append(float(cost))
        if done % 500 == 0 or done == options.steps:
            print(f"step {done}: loss {np.mean(costs[-500:]):.5f}", flush=True)
            np.savez(options.weights, **jax.tree.map(np.float16, weights))


if __name__ == "__main__":
    main()
