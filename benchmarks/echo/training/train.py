"""Fits the suppressor's network to the examples. Needs NumPy and PyTorch alone.

python -m benchmarks.echo.training.train FOLDER WEIGHTS.npz [--steps N] [--bfloat16] [--resume]

Calls that are added to the folder while it runs are taken in.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import relu

from benchmarks.echo.training.model import BANDS, Network, blank_memory

CUE_STEPS = 40  # As in examples.py.
CALLS_AT_ONCE, FRAMES_AT_ONCE = 20, 48
VOICE_WEIGHT = 1.5  # How much worse it is to take voice away than to leave as much echo.
NO_ECHO_WEIGHT = 8.0  # The same, in a call that has no echo at all.
RATIO_WEIGHT = 0.007  # Of the logarithm of the error's energy, beside the errors in loudness.
ROUGH_SHARE = 0.92  # Of the steps, which may be in bfloat16. Its rounding shortens the memory.


def loss(echo_gain, noise_gain, aims):
    """The first gain should leave the voice and the background, and both together the voice."""
    left, voice, kept, best, best_kept, care, least = aims
    # A gain past 1 is cut to 1, but still learns as if it weren't, or it could never come back.
    echo_gain, noise_gain = (g - relu(g - 1).detach() for g in (echo_gain, noise_gain))
    power, total = (left * left) ** 2, 0
    for gain, wanted, ideal in (
        (echo_gain, kept, best_kept),
        (echo_gain * noise_gain, voice, best),
    ):
        published = (gain + 1e-5).sqrt() * left
        excess, lack = relu(published - wanted), relu(wanted - published)
        lost = relu(voice - published)
        total += torch.mean(excess * (excess + 0.02) + 0.3 * lack**2 + care * lost**2)
        errors = (power * (gain - ideal) ** 2 + least).mean(0)
        for part in (errors[:, :BANDS], errors[:, BANDS:]):
            total += RATIO_WEIGHT / 2 * part.mean(1).log().mean()
    return total


def load(path: Path) -> tuple[np.ndarray, ...]:
    """A call's cues, details, aims and triangles. Loudness is taken as the fourth root of power.

    The aims are: the loudness of what is left, of the voice, and of that with the background; the
    gains that come closest to those two; the weight of lost voice; and an error too small to count.
    """
    with np.load(path) as call:
        cues, details, triangles, echo = (call[k] for k in ("cues", "details", "triangles", "echo"))
        left, voice, noise, residual, shared = (
            call[name].astype(float) + 1e-20
            for name in ("left", "voice", "noise", "residual", "shared")
        )
    level = max(left[:, :BANDS].mean(), 0.01 * echo / BANDS, 10 * noise[:, :BANDS].mean())
    # Echo that is as loud as the background goes, and the background with it.
    spared = noise * (noise + voice) / (noise + voice + residual)
    kept = np.minimum(voice + spared, left) if echo else left
    best = np.clip(shared / left, 0, 1)
    best_kept = np.minimum(1, best + spared / left) if echo else np.ones_like(left)
    least = (np.maximum(voice - left * best**2, 0) + 0.003 * voice + 0.03 * noise) / level + 1e-3
    loudness = (np.stack((left, np.minimum(voice, left), kept)) / level) ** 0.25
    care = np.full_like(left, VOICE_WEIGHT if echo else NO_ECHO_WEIGHT)
    aims = np.stack((*loudness, best, best_kept, care, least), axis=1, dtype=np.float16)
    return cues, details, aims, triangles


def batches(calls: list, rng: np.random.Generator) -> Iterator[tuple[torch.Tensor, ...]]:
    """Stretches of calls in order, each call at its own place, and which of them start afresh."""
    length = len(calls[0][0])
    chosen = rng.integers(len(calls), size=CALLS_AT_ONCE)
    starts = np.arange(CALLS_AT_ONCE) * FRAMES_AT_ONCE % length
    while True:
        spans = [
            [part[start : start + FRAMES_AT_ONCE] for part in calls[index][:3]]
            for index, start in zip(chosen, starts, strict=True)
        ]
        cues, details, aims = (
            torch.from_numpy(np.stack(parts, 1)).float() for parts in zip(*spans, strict=True)
        )
        triangles = torch.from_numpy(np.stack([calls[index][3] for index in chosen]))
        # Some calls inherit a memory, so that it stays sound over any length of time.
        afresh = torch.from_numpy((starts == 0) & (rng.random(CALLS_AT_ONCE) < 0.75))
        inputs = cues.div_(CUE_STEPS), details.div_(CUE_STEPS), triangles
        yield inputs, aims.movedim(2, 0).contiguous(), afresh
        starts = (starts + FRAMES_AT_ONCE) % length
        chosen = np.where(starts, chosen, rng.integers(len(calls), size=CALLS_AT_ONCE))


class Muon(torch.optim.Optimizer):
    """Jordan's momentum with its singular values evened out. PyTorch's is slow without a GPU."""

    def __init__(self, matrices: list, rate: float, decay: float) -> None:
        super().__init__(matrices, {"lr": rate, "decay": decay})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            change = matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.05), 0.95)
            tall = matrix.shape[0] > matrix.shape[1]
            change = (change.T if tall else change) / (change.norm() + 1e-12)
            for _ in range(5):
                square = change @ change.T
                change = 3.4445 * change + (2.0315 * square @ square - 4.775 * square) @ change
            matrix *= 1 - group["lr"] * group["decay"]
            matrix -= group["lr"] * 0.2 * max(matrix.shape) ** 0.5 * (change.T if tall else change)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--steps", type=int, default=48_000)
    parser.add_argument("--rate", type=float, default=3e-3)
    parser.add_argument("--bfloat16", action="store_true", help="quicker, if the processor has it")
    parser.add_argument("--resume", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network, calls, known = Network(), [], set()
    if options.resume:
        network.load_state_dict({k: torch.tensor(v) for k, v in np.load(options.weights).items()})
    named = dict(network.named_parameters())
    matrices = [
        named.pop(name) for name, part in list(named.items()) if "weight" in name and len(part) > 2
    ]
    optimisers = Muon(matrices, options.rate, 0.03), torch.optim.Adam(named.values(), options.rate)
    memory, costs = blank_memory(CALLS_AT_ONCE), []
    stretches = batches(calls, np.random.default_rng(options.steps))
    for step in range(options.steps):
        if step % 100 == 0:
            new = sorted(set(options.folder.glob("call-*.npz")) - known)
            calls += map(load, new)
            known.update(new)
        inputs, aims, afresh = next(stretches)
        masks = (~afresh,) * 2 + ((~afresh).repeat_interleave(BANDS),) * 2
        memory = [m.detach().float() * mask[:, None] for m, mask in zip(memory, masks, strict=True)]
        rough = options.bfloat16 and step < ROUGH_SHARE * options.steps
        with torch.autocast("cpu", torch.bfloat16, enabled=rough):
            *gains, memory = network(*inputs, tuple(memory))
        cost = loss(*gains, aims)
        network.zero_grad()
        cost.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        for optimiser in optimisers:
            share = min((step + 1) / 30, 1, (1 - step / options.steps) / 0.7)
            optimiser.param_groups[0]["lr"] = options.rate * share
            optimiser.step()
        costs.append(cost.item())
        if (step + 1) % 250 == 0 or step + 1 == options.steps:
            print(
                f"step {step + 1}: {len(calls)} calls, loss {np.mean(costs[-250:]):.5f}", flush=True
            )
            weights = {name: value.half().numpy() for name, value in network.state_dict().items()}
            np.savez(options.weights, **weights)


if __name__ == "__main__":
    main()
