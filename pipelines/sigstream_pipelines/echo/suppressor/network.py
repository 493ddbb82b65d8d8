"""The network: a small LSTM that every band runs, one that listens to all, and a layer for bins.

    seen    = relu(see·cues + place[band])
    overall = LSTM(the first few of `seen` in every band, and its mean over the bands)
    memory  = LSTM(seen, those few in the two neighbours, advise[band]·overall)
    judged  = relu(judge·memory), which each bin takes from the bands either side of it
    gains   = sigmoid(decide·judged + refine·relu(brief·judged + inspect·details))

The first gain takes out echo, and the second takes out the background. The term with `refine` is
for the voiced bins alone. Sharing weights between bands, and between bins, keeps the network from
learning what particular voices sound like. benchmarks/echo/training has it in PyTorch.
"""

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_hardware.jit.kernels import inlined
from sigstream_hardware.jit.vectors import (
    WIDTH,
    Lanes,
    SingleMatrix,
    aligned,
    larger,
    load,
    smaller,
    store,
    total,
)
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS, Bands
from sigstream_pipelines.echo.suppressor.layers import dots, product, rectify, remember, sigmoid
from sigstream_pipelines.echo.suppressor.weights import (
    ADVICE,
    FINE,
    JUDGED,
    NEWS,
    OVERALL,
    SEEN,
    SUMMARY,
    TOLD,
    UNITS,
    Weights,
    trained,
)
from sigstream_pipelines.stage import State

ECHO, NOISE = range(2)  # Rows of the gains.
HEADROOM = 1.05  # Lets a gain reach exactly 1.


class Network(Part, Compiled):
    saved = ("_cells", "_overall_cells")

    band_gains: SingleMatrix
    bin_gains: SingleMatrix
    _weights: Weights
    _inputs: SingleMatrix  # Of the bands' LSTM: the news, its own last output, and a row of ones.
    _overall_inputs: Singles  # Likewise.
    _cells: Singles
    _overall_cells: Singles
    _work: SingleMatrix  # Room for the gates, and later for what `brief` and `decide` give.
    _judged: SingleMatrix  # With a row of ones.
    _fine: SingleMatrix
    _bands: Bands

    def __init__(self, bands: Bands) -> None:
        self._weights, self._bands = trained(), bands
        self.band_gains, self.bin_gains = _zeros(2, BANDS), bands.per_bin(2)
        self._inputs, self._work = _zeros(NEWS + UNITS + 1, BANDS), _zeros(4 * UNITS, BANDS)
        self._overall_inputs = _zeros(SUMMARY + OVERALL + WIDTH)
        self._judged, self._fine = _zeros(JUDGED + 1, BANDS), _zeros(FINE, bands.voiced)
        self._inputs[-1] = self._judged[-1] = self._overall_inputs[SUMMARY + OVERALL] = 1.0
        self._cells, self._overall_cells = _zeros(UNITS * BANDS), _zeros(OVERALL)

    def step(self, cues: Singles, details: Singles) -> None:
        """Take a frame's, and set both gains for each band and each bin, from 0 to 1."""
        weights, inputs, work = self._weights, self._inputs, self._work
        product(weights.see, cues, inputs)
        for row in range(SEEN):
            for at in range(0, BANDS, WIDTH):
                seen = load(inputs, (row, at)) + load(weights.place, (row, at))
                store(inputs, (row, at), larger(seen, 0))
        self._consult()
        product(weights.band, inputs, work)
        remember(work.ravel(), self._cells, inputs[NEWS:].ravel())
        product(weights.judge, inputs[NEWS:], self._judged)
        rectify(self._judged.ravel())
        product(weights.decide, self._judged, work)
        for row in range(2):
            for at in range(0, BANDS, WIDTH):
                store(self.band_gains, (row, at), _gain(load(work, (FINE + row, at))))
        self._refine(details)

    def _consult(self) -> None:
        """Fill the rows of the inputs that come from other bands."""
        inputs, overall, work = self._inputs, self._overall_inputs, self._work.ravel()
        for row in range(SEEN):
            summed = load(inputs, (row, 0)) + load(inputs, (row, WIDTH))
            overall[BANDS * TOLD + row] = total(summed) / BANDS
        for row in range(TOLD):
            for band in range(BANDS):
                overall[band * TOLD + row] = inputs[row, band]
                inputs[SEEN + row, band] = inputs[row, band - 1] if band else 0.0
                inputs[SEEN + TOLD + row, band] = inputs[row, band + 1] if band + 1 < BANDS else 0.0
        dots(self._weights.overall, overall, work)
        remember(work, self._overall_cells, overall[SUMMARY:])
        dots(self._weights.advise, overall[SUMMARY:], work)
        for row in range(ADVICE):
            for band in range(BANDS):
                inputs[SEEN + 2 * TOLD + row, band] = work[band * ADVICE + row]

    def _refine(self, details: Singles) -> None:
        bands, work, fine, refine = self._bands, self._work, self._fine, self._weights.refine
        product(self._weights.inspect, details, fine)
        for k in range(0, bands.bins, WIDTH):
            echo, noise = bands.at(work[FINE + ECHO], k), bands.at(work[FINE + NOISE], k)
            for row in range(FINE if k < bands.voiced else 0):
                unit = larger(load(fine, (row, k)) + bands.at(work[row], k), 0)
                echo, noise = echo + refine[ECHO, row] * unit, noise + refine[NOISE, row] * unit
            store(self.bin_gains, (ECHO, k), _gain(echo))
            store(self.bin_gains, (NOISE, k), _gain(noise))

    def save(self) -> State:
        outputs = self._inputs[NEWS:-1].copy(), self._overall_inputs[SUMMARY:-WIDTH].copy()
        return super().save() | dict(zip(("outputs", "overall_outputs"), outputs, strict=True))

    def restore(self, state: State) -> None:
        super().restore(state)
        self._inputs[NEWS:-1] = state["outputs"]
        self._overall_inputs[SUMMARY:-WIDTH] = state["overall_outputs"]


def _zeros(*shape: int) -> Singles:
    return aligned(*shape, dtype=np.float32)


@inlined
def _gain(verdict: Lanes) -> Lanes:
    return smaller(larger(HEADROOM * sigmoid(verdict), 0), 1)
