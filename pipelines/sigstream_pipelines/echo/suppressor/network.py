"""The network: one small LSTM that every band runs, and another that listens to all of them.

    seen    = relu(see·cues + place[band])
    overall = LSTM(the first few of `seen` in every band, and its mean over the bands)
    memory  = LSTM(seen, those few in the two neighbours, advise[band]·overall)
    gains   = sigmoid(decide·relu(judge·memory))

The first gain takes out echo, and the second takes out the background. Sharing weights between
bands keeps the network from learning what particular voices sound like. benchmarks/echo/training
makes the weights, and holds the same equations in PyTorch. Here each band has a lane.
"""

from functools import cache
from importlib.resources import files

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Matrix, Vector
from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import WIDTH, Lanes, aligned, larger, load, spread, store, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.bands import BANDS
from sigstream_pipelines.echo.suppressor.cues import CUES

SEEN, TOLD, ADVICE, OVERALL, UNITS, JUDGED = 32, 4, 8, 64, 24, 16
HEADROOM = 1.05  # Lets a gain reach exactly 1.

_SUMMARY = BANDS * TOLD + SEEN
_NEWS = SEEN + 2 * TOLD + ADVICE
_SATURATED = 4.97  # Where the fraction in `_tanh` reaches 1.


class Weights(Compiled):
    """A row for each output. Biases follow the inputs' columns, where the input is 1."""

    see: Matrix
    place: Matrix
    overall: Matrix
    advise: Matrix
    band: Matrix
    judge: Matrix
    decide: Matrix

    def __init__(self, stored: dict[str, Floats]) -> None:
        def lstm(name: str) -> list[Floats]:
            bias = stored[f"{name}.bias_ih_l0"] + stored[f"{name}.bias_hh_l0"]
            return [stored[f"{name}.weight_ih_l0"], stored[f"{name}.weight_hh_l0"], bias]

        def layer(name: str) -> list[Floats]:
            return [stored[f"{name}.weight"], stored[f"{name}.bias"]]

        advise = np.tile(np.column_stack(layer("broadcast")), (BANDS, 1))
        advise[:, :-1] += stored["advise.weight"]
        self.see = _laid_out([stored["see.weight"]], SEEN, CUES, CUES)
        self.place = _laid_out([stored["place"].T], SEEN, BANDS, BANDS)
        inputs = _SUMMARY + OVERALL
        self.overall = _laid_out(lstm("overall"), 4 * OVERALL, inputs + 1, inputs + WIDTH)
        self.advise = _laid_out([advise], BANDS * ADVICE, OVERALL + 1, OVERALL + WIDTH)
        self.band = _laid_out(lstm("band"), 4 * UNITS, _NEWS + UNITS + 1, _NEWS + UNITS + 1)
        self.judge = _laid_out(layer("judge"), JUDGED, UNITS + 1, UNITS + 1)
        self.decide = _laid_out(layer("decide"), 2, JUDGED + 1, JUDGED + 1)


def _laid_out(parts: list[Floats], rows: int, columns: int, width: int) -> Floats:
    """Side by side, then zeros up to `width`. Raises `ValueError` for parts of another shape."""
    matrix = aligned(rows, width)
    matrix[:, :columns] = np.column_stack(parts)
    return matrix


def stored_weights() -> dict[str, Floats]:
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as stored:
        return {name: values.astype(float) for name, values in stored.items()}


@cache
def trained() -> Weights:
    return Weights(stored_weights())


class Network(Part, Compiled):
    saved = ("_cells", "_overall_cells")

    echo_gain: Vector
    noise_gain: Vector
    _weights: Weights
    _inputs: Matrix  # Of the bands' LSTM: the news, its own last output, and a row of ones.
    _overall_inputs: Vector  # Likewise.
    _cells: Vector
    _overall_cells: Vector
    _gates: Matrix
    _hidden: Matrix  # Room for the cues, and later for the layer that judges.

    def __init__(self) -> None:
        self._weights = trained()
        self.echo_gain, self.noise_gain = np.ones((2, BANDS))
        self._inputs, self._gates = aligned(_NEWS + UNITS + 1, BANDS), aligned(4 * UNITS, BANDS)
        self._overall_inputs = aligned(_SUMMARY + OVERALL + WIDTH)
        self._inputs[-1] = self._overall_inputs[_SUMMARY + OVERALL] = 1.0
        self._cells, self._overall_cells = aligned(UNITS * BANDS), aligned(OVERALL)
        self._hidden = aligned(CUES, BANDS)

    def step(self, cues: Floats) -> None:
        """Take a frame's cues, and set both gains for each band, from 0 to 1."""
        weights, inputs, hidden, gates = self._weights, self._inputs, self._hidden, self._gates
        for band in range(BANDS):
            for cue in range(CUES):
                hidden[cue, band] = cues[band, cue]
        _product(weights.see, hidden, inputs)
        for row in range(SEEN):
            for band in range(BANDS):
                inputs[row, band] = max(0.0, inputs[row, band] + weights.place[row, band])
        self._consult()
        _product(weights.band, inputs, gates)
        _remember(gates.ravel(), self._cells, inputs[_NEWS:].ravel())
        _product(weights.judge, inputs[_NEWS:], hidden)
        for row in range(JUDGED + 1):
            for band in range(BANDS):
                hidden[row, band] = max(0.0, hidden[row, band]) if row < JUDGED else 1.0
        _product(weights.decide, hidden, gates)
        for row, gains in enumerate((self.echo_gain, self.noise_gain)):
            for band in range(BANDS):
                gains[band] = min(1.0, HEADROOM / (1 + np.exp(-gates[row, band])))

    def _consult(self) -> None:
        """Fill the rows of the inputs that come from other bands."""
        inputs, overall, work = self._inputs, self._overall_inputs, self._gates.ravel()
        for row in range(SEEN):
            summed = load(inputs, (row, 0)) + load(inputs, (row, WIDTH))
            overall[BANDS * TOLD + row] = total(summed) / BANDS
        for row in range(TOLD):
            for band in range(BANDS):
                overall[band * TOLD + row] = inputs[row, band]
                inputs[SEEN + row, band] = inputs[row, band - 1] if band else 0.0
                inputs[SEEN + TOLD + row, band] = inputs[row, band + 1] if band + 1 < BANDS else 0.0
        _dots(self._weights.overall, overall, work)
        _remember(work, self._overall_cells, overall[_SUMMARY:])
        _dots(self._weights.advise, overall[_SUMMARY:], work)
        for row in range(ADVICE):
            for band in range(BANDS):
                inputs[SEEN + 2 * TOLD + row, band] = work[band * ADVICE + row]

    def save(self) -> dict[str, Floats]:
        outputs = self._inputs[_NEWS:-1].copy(), self._overall_inputs[_SUMMARY:-WIDTH].copy()
        return super().save() | dict(zip(("outputs", "overall_outputs"), outputs, strict=True))

    def restore(self, state: dict[str, Floats]) -> None:
        super().restore(state)
        self._inputs[_NEWS:-1] = state["outputs"]
        self._overall_inputs[_SUMMARY:-WIDTH] = state["overall_outputs"]


@inner
def _product(matrix: Floats, rows: Floats, out: Floats) -> None:
    """matrix·rows into the first rows of `out`. Two at a time fill the registers of AVX2."""
    for row in range(0, len(matrix), 2):
        first, second = matrix[row], matrix[row + 1]
        for band in range(0, BANDS, WIDTH):
            a = b = spread(0.0)
            for i in range(len(first)):
                values = load(rows, (i, band))
                a, b = a + first[i] * values, b + second[i] * values
            store(out, (row, band), a)
            store(out, (row + 1, band), b)


@inner
def _dots(matrix: Floats, vector: Floats, out: Floats) -> None:
    for row in range(len(matrix)):
        summed = spread(0.0)
        for i in range(0, len(vector), WIDTH):
            summed = summed + load(matrix, (row, i)) * load(vector, (i,))
        out[row] = total(summed)


@inner
def _remember(gates: Floats, cells: Floats, out: Floats) -> None:
    """Hochreiter and Schmidhuber's step. `gates` holds those of input, forgetting, news, output."""
    count = len(cells)
    for at in range(0, count, WIDTH):
        cell = _sigmoid(load(gates, (count + at,))) * load(cells, (at,))
        cell = cell + _sigmoid(load(gates, (at,))) * _tanh(load(gates, (2 * count + at,)))
        store(cells, (at,), cell)
        store(out, (at,), _sigmoid(load(gates, (3 * count + at,))) * _tanh(cell))


@inlined
def _sigmoid(x: Lanes) -> Lanes:
    return 0.5 + 0.5 * _tanh(0.5 * x)


@inlined
def _tanh(x: Lanes) -> Lanes:
    """Lambert's continued fraction, which is within 1e-4."""
    x = 0.0 - larger(0.0 - larger(x, spread(-_SATURATED)), spread(-_SATURATED))
    square = x * x
    above = 135135.0 + square * (17325.0 + square * (378.0 + square))
    return x * above / (135135.0 + square * (62370.0 + square * (3150.0 + square * 28.0)))
