"""The trained weights, laid out for `layers`. benchmarks/echo/training makes them."""

from functools import cache
from importlib.resources import files

import numpy as np

from sigstream_hardware.jit.classes import Compiled, Singles
from sigstream_hardware.jit.vectors import WIDTH, SingleMatrix, aligned
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.suppressor.bands import BANDS
from sigstream_pipelines.echo.suppressor.cues import CUES
from sigstream_pipelines.echo.suppressor.details import DETAILS
from sigstream_pipelines.echo.suppressor.layers import TOGETHER

SEEN, TOLD, ADVICE, OVERALL, UNITS, JUDGED, FINE = 48, 4, 8, 96, 64, 24, 24
SUMMARY = BANDS * TOLD + SEEN  # What the overall LSTM is given, and what each band's is.
NEWS = SEEN + 2 * TOLD + ADVICE


class Weights(Compiled):
    """A row for each output. Biases follow the inputs' columns, where the input is 1."""

    see: SingleMatrix
    place: SingleMatrix
    overall: SingleMatrix
    advise: SingleMatrix
    band: SingleMatrix
    judge: SingleMatrix
    decide: SingleMatrix  # The rows of `brief`, and then its own two.
    inspect: SingleMatrix
    refine: SingleMatrix

    def __init__(self, stored: dict[str, Floats]) -> None:
        def lstm(name: str) -> Floats:
            bias = stored[f"{name}.bias_ih_l0"] + stored[f"{name}.bias_hh_l0"]
            inputs, outputs = stored[f"{name}.weight_ih_l0"], stored[f"{name}.weight_hh_l0"]
            return np.column_stack((inputs, outputs, bias))

        def layer(name: str) -> Floats:
            return np.column_stack((stored[f"{name}.weight"], stored[f"{name}.bias"]))

        advise = np.tile(layer("broadcast"), (BANDS, 1))
        advise[:, :-1] += stored["advise.weight"]
        self.see = _laid_out(stored["see.weight"], SEEN, CUES)
        self.place = _laid_out(stored["place"].T, SEEN, BANDS)
        self.overall = _laid_out(lstm("overall"), 4 * OVERALL, SUMMARY + OVERALL + 1, WIDTH)
        self.advise = _laid_out(advise, BANDS * ADVICE, OVERALL + 1, WIDTH)
        self.band = _laid_out(lstm("band"), 4 * UNITS, NEWS + UNITS + 1)
        self.judge = _laid_out(layer("judge"), JUDGED, UNITS + 1)
        self.decide = _laid_out(np.r_[layer("brief"), layer("decide")], FINE + 2, JUDGED + 1)
        self.inspect = _laid_out(stored["inspect.weight"], FINE, DETAILS)
        self.refine = _laid_out(stored["refine.weight"], 2, FINE)


def _laid_out(values: Floats, rows: int, columns: int, multiple: int = 1) -> Singles:
    """Padded with zeros. Raises `ValueError` for values of another shape."""
    matrix = aligned(rows + -rows % TOGETHER, columns + -columns % multiple, dtype=np.float32)
    matrix[:rows, :columns] = values
    return matrix


def stored_weights() -> dict[str, Floats]:
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as stored:
        return {name: values.astype(float) for name, values in stored.items()}


@cache
def trained() -> Weights:
    return Weights(stored_weights())
