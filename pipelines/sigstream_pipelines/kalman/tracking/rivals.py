"""Tracks beside the leader: how one starts, keeps up, and is measured against a reading.

A rival is a whole track, but only one group's states in it mean anything.
"""

import math
from typing import NamedTuple

import numpy as np

from sigstream_pipelines.kalman.kernels.layout import Batch
from sigstream_pipelines.kalman.tracking.rules import Group, Rules, nearest_turn
from sigstream_pipelines.kalman.tracking.track import Forecast, Track

FLUKE = 0.005  # Repeats that are less likely than this, by a sensor's own habit, are no chance.
SLOW = 1.25  # Times a stream's mean step. `repeat_s` is longer, or the stream would show repeats.


class Start(NamedTuple):
    """A new rival, the fields that it has taken, and whether it began a reading earlier."""

    rival: Track
    fields: list[int]
    seeded: bool


def distances(rules: Rules, group: Group, seen: Forecast) -> dict[int, float]:
    """For each field that is present, in standard deviations; 0 if it can't be predicted."""
    found = {}
    for i in group.fields:
        if not math.isnan(variance := seen.variances[i]):
            found[i] = abs(seen.errors[i]) / math.sqrt(variance) if 0 < variance < math.inf else 0.0
    return dict.fromkeys(found, math.hypot(*found.values())) if rules.freedom < 1 else found


def surprise(distance: float, variance: float) -> float:
    """Twice the negative logarithm of a reading's density, but for a constant."""
    return distance * distance + math.log(variance) if variance > 0 else math.inf


def separation(rules: Rules, group: Group, seen: Forecast, other: Forecast) -> float:
    """How far another prediction is from this one, in this one's standard deviations."""
    apart = nearest_turn(np.subtract(seen.errors, other.errors), rules.periods)
    return max(distances(rules, group, Forecast(apart.tolist(), seen.variances)).values())


def start_rival(
    leader: Track, doubted: Track, group: Group, batch: Batch, k: int, refused: list[int]
) -> Start:
    """Begin at the refused values of row k, and add those of its others that agree with them.

    It takes two readings to draw a line, and either may be the wrong one. So where there are
    velocities, and no third reading confirmed the `doubted` track, begin at the last of those two.
    """
    rules, rival = leader.rules, leader.copy()
    rival.forget(group)
    rival.tally["first"] = rival.tally["now"]
    unconfirmed = rules.order > 1 and doubted.support(group) <= rules.order
    may_seed = unconfirmed and not (group.has_prior or rules.tied)
    if seeded := may_seed and doubted.fields["last_t"][group.fields[0]] < batch.t[k]:
        seed = doubted.fields[group.fields]
        y = np.full((1, rules.model.measurements), math.nan)
        y[0, group.fields] = seed["last"]
        rival.tally["first"] = rival.tally["now"] = seed["last_t"][0]
        rival.run(rules.batch(y, seed["last_t"][:1], batch.stated[k : k + 1]), 0, 1)
        rival.foresee(batch, k)
        rival.tally["samples"] = leader.tally["samples"]
    taken = list(refused if rules.freedom < 1 else refused[:1])
    rival.take(batch, k, taken)
    for i in [i for i in group.fields if i not in taken]:
        seen = rival.foresee(batch, k, moving=False)
        if distances(rules, group, seen).get(i, math.inf) <= rules.gate:
            rival.take(batch, k, [i])
            taken.append(i)
    return Start(rival, taken, bool(seeded))


def is_flatter(leader: Track, group: Group, batch: Batch, k: int, led: Forecast) -> bool:
    """Whether row k is nearer to the leader's last reading than the leader's prediction is."""
    step = nearest_turn(batch.y[k] - leader.fields["last"], leader.rules.periods)
    foreseen = step - led.errors
    return math.hypot(*step[group.fields]) < math.hypot(*foreseen[group.fields])


def is_code(rival: Track, leader: Track, fields: list[int], before: float) -> bool:
    """Whether a noisy sensor gave the rival one value only. `before` is the previous stamp.

    A doubt is settled in favour of a real jump. Real things come to rest at exactly 0, and a value
    that comes again at a slow and even pace is being repeated for a sensor that has fallen silent.
    """
    own, usual, tally = rival.fields[fields], leader.fields[fields], rival.tally
    repeats = own["support"].max() - 1
    chance = (usual["repeats"] + 1 / (usual["judged"] + 1)).min() ** repeats
    if own["repeats"].min() < 1 or chance > FLUKE or not own["last"].any():
        return False
    step, span = tally["now"] - before, tally["now"] - leader.tally["first"]
    even = math.isclose(step * repeats, tally["now"] - tally["first"], rel_tol=0.01)
    return not (even and step * (tally["samples"] - 1) > SLOW * span)


def catch_up(track: Track, missed: int) -> None:
    """Let samples pass unseen. A kinematic model needs only the next timestamp for that."""
    rules = track.rules
    if rules.order:
        track.tally["samples"] += missed
    elif missed:
        nothing = np.full((missed, rules.model.measurements), math.nan)
        track.run(rules.batch(nothing, np.zeros(missed)), 0, missed)
