"""Proposes a pipeline for each kind of message."""

import re
from collections.abc import Sequence

import numpy as np

from sigstream.commands.terminal import counted
from sigstream.messages.payloads.pcm import Sound
from sigstream.survey import reading, words
from sigstream.survey.devices import HERMES, Device, matches, recognise
from sigstream.survey.kinds import Kind, measured, sort_into_kinds
from sigstream.survey.noise import Series, choose_levels
from sigstream.survey.proposal import Proposal, Table
from sigstream.survey.specimen import Specimen

MOST_PIPELINES = 20
_DS18B20_FAULTS = [85, -127]  # Its value at power-on, and its library's for no answer.


def propose(found: list[Specimen], topic_filter: str | None) -> list[Proposal]:
    """The pipeline with the most readings comes first, and each has a name of its own."""
    satellite = [e for e in found if any(matches(each, e.topic) for each in HERMES.values())]
    proposals = [_satellite()] if satellite else []
    if rest := [each for each in found if not (satellite and each.topic.startswith("hermes/"))]:
        proposals += map(_propose, sort_into_kinds(rest, topic_filter)[:MOST_PIPELINES])
    names: set[str] = set()
    for proposal in proposals:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", proposal.name).strip("_")[:40].lower() or "sensors"
        options = (stem, *(f"{stem}_{number}" for number in range(2, len(proposals) + 2)))
        proposal.name = next(name for name in options if name not in names)
        names.add(proposal.name)
    return proposals


def _satellite() -> Proposal:
    proposal = Proposal("satellites", remarks=["Cancels the echo of Hermes (Rhasspy) satellites."])
    proposal.table.set("input", HERMES)
    reason = "a guess: put here the topic that the recogniser reads"
    proposal.table.set("audio_topic", "cleaned/audioServer/{stream}/audioFrame", reason)
    proposal.add_stage("echo")
    return proposal


def _propose(kind: Kind) -> Proposal:
    first = kind.specimens[0]
    paths = {path for each in reading.spread(kind.specimens) for path in each.values}
    device = recognise(first.topic, paths)
    proposal = Proposal(_name(kind, device))
    table = proposal.table
    if kind.input:
        table.set("input", kind.input)
    else:
        guess = "a guess: put here the topics that your devices publish to"
        table.set("input", device.input if device else "sensors/+", guess)
    if first.payload != "auto":
        table.set("payload", first.payload)
    if first.payload == "sparkplug":
        table.set("rebirth", False, "true lets the service ask a node for a birth that it missed")
    if first.records:
        table.set("records", first.records, "each item is a reading")
    if kind.where:
        table.set("where", kind.where, "other messages are passed over")
    if first.sounds:
        _listen(proposal, first)
    else:
        _filter(proposal, [each for each in kind.specimens if measured(each)], device)
    return proposal


def _name(kind: Kind, device: Device | None) -> str:
    first = kind.specimens[0]
    if first.sounds:
        return "audio"
    if first.topic and set(first.values) == {"value"}:
        return words.quantity_in(first.topic) or "sensors"
    measurement = kind.where.get("measurement") or kind.where.get("name")
    return measurement if isinstance(measurement, str) else device.name if device else "sensors"


def _listen(proposal: Proposal, first: Specimen) -> None:
    sound = first.values[first.sounds[0]]
    if {"far", "mic"} <= {*first.sounds} or (type(sound) is Sound and sound.channels == 2):
        proposal.add_stage("echo", "a guess: the loudspeaker comes first, and then the microphone")
        return
    proposal.table.set("fields", first.sounds[:1])
    proposal.add_stage("level", "a guess: with no loudspeaker's signal, watch how loud it is")
    proposal.add_stage("detect").set("method", "anomaly")


def _filter(proposal: Proposal, found: list[Specimen], device: Device | None) -> None:
    table, clock = proposal.table, Table()
    times = reading.choose_time(found, clock)
    keys = reading.choose_devices(found, device.stream_by if device else ())
    fields, others = reading.choose_fields(found, [*keys, clock.keys.get("time", "")])
    stage = proposal.add_stage("kalman")
    if position := _position([*fields, *others]):
        fields, others = position, [path for path in (*fields, *others) if path not in position]
    table.set("fields", fields, f"a guess; also there: {', '.join(others[:12])}" if others else "")
    table.keys |= clock.keys
    table.reasons |= clock.reasons
    if keys:
        table.set("stream_by", keys[0] if len(keys) == 1 else keys, "a guess: tells devices apart")
    streams: dict[object, list[int]] = {}
    for index, each in enumerate(found):
        streams.setdefault(reading.stream_of(each, keys), []).append(index)
    if reading.has_own_envelope([[found[i] for i in rows] for rows in streams.values()], fields):
        table.set("envelope", False, "a guess: `seq` or `rate` means something else to this device")
    invalid = {field: _DS18B20_FAULTS for field in fields if "ds18" in field.lower()}
    if invalid:
        table.set("invalid", invalid, "what this thermometer sends when it has no reading")
    series = [_series(found, rows, fields, times, table) for rows in streams.values()]
    _choose_model(stage, series, fields, others, bool(position))
    choose_levels(stage, series, fields, timed=times is not None)
    proposal.remarks.append(
        f"From {counted(len(found), 'reading')} of {counted(len(streams), 'stream')}. Estimates"
        " come on sigstream/<pipeline>/estimate/<stream>."
    )


def _position(paths: list[str]) -> list[str] | None:
    lat = words.called(paths, "lat", "latitude")
    lon = words.called(paths, "lon", "lng", "long", "longitude")
    return [lat, lon] if lat and lon else None


def _choose_model(
    stage: Table, streams: list[Series], fields: list[str], others: list[str], on_earth: bool
) -> None:
    if on_earth:
        stage.set("model", "gps")
        if accuracy := words.called(others, "acc", "accuracy", "gps_accuracy", "eph"):
            stage.set("std_field", accuracy, "each fix's own accuracy, taken to be in metres")
        return
    stage.set("model", "level", "a guess; `sigstream fit kalman --model auto` compares others")
    sizes = np.nanmax(np.vstack([abs(series.values) for series in streams]), axis=0, initial=0)
    angles = [f for f, size in zip(fields, sizes, strict=True) if words.is_angle(f) and size <= 360]
    if angles:
        stage.set("wrap", dict.fromkeys(angles, 360), "a guess: these are angles in degrees")


def _series(
    found: list[Specimen],
    rows: list[int],
    fields: Sequence[str],
    times: list[float] | None,
    table: Table,
) -> Series:
    """One stream's samples in order of time, as the pipeline would read them."""
    invalid = table.keys.get("invalid", {})
    values: list[list[float]] = []
    t: list[float] = []
    rate = 1.0
    for row in rows:
        specimen = found[row]
        if table.keys.get("envelope", True):
            rate = next((number for number in specimen.numbers("rate") if number > 0), rate)
        columns = [[n for n in specimen.numbers(f) if n not in invalid.get(f, ())] for f in fields]
        for index in range(max(map(len, columns))):
            moment = times[row] + index / rate if times else np.nan
            t.append(len(t) / rate if np.isnan(moment) and not times else moment)
            values.append([c[index] if index < len(c) else np.nan for c in columns])
    moments = np.array(t)
    if np.isnan(moments).all():
        moments = np.arange(len(t), dtype=float)
    order = np.argsort(moments, kind="stable")[: np.count_nonzero(~np.isnan(moments))]
    return Series(np.reshape(values, (-1, len(fields)))[order], moments[order])
