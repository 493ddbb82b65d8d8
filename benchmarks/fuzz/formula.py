"""Coverage-guided fuzzing of the formula parser, and of the checks that a formula then meets.

    python -m benchmarks.fuzz.formula CORPUS_FOLDER -max_total_time=600

A finding is any exception but `FormulaError` or `ConfigError`, any warning, a value that differs
from Python's own reading of the text, or a stage that accepts the formula and then gives NaN.
"""

import ast
import sys
import warnings
from contextlib import suppress
from inspect import isfunction
from pathlib import Path

import atheris
import numpy as np

from sigstream_pipelines import Block, ConfigError, Pipeline
from sigstream_pipelines.detection import formula as module
from sigstream_pipelines.detection.formula import CONSTANTS, FUNCTIONS, FormulaError, parse
from tests.support.formulas import obvious_value

SEEDS = ["-2*x + sin(x)", "x - x^3", "hypot(x, 1, .5e-1)/-pi", "sqrt(abs(x))**e", "1 − (x)"]
SEEDS += [f"{name}(x)" for name in FUNCTIONS] + list(CONSTANTS)
KEYS = ("drift", "diffusion", "observe", "noise", "prior")
POINTS = np.array([-1.5, 0.0, 0.25, 3.0])
SAMPLES = Block.of([0.1, -2.0, 1e300, np.nan, 0.5])


def fuzz(data: bytes) -> None:
    text = data[1:].decode(errors="replace")
    try:
        formula = parse(text, 1)
    except FormulaError as error:
        check_message(str(error))
        return
    # Python refuses some good formulas, such as 01, and very long ones.
    with suppress(SyntaxError, RecursionError):
        tree = ast.parse(" ".join(text.replace("^", "**").replace("−", "-").split()), mode="eval")
        expected = obvious_value(tree.body, {"x": POINTS, "x1": POINTS})
        np.testing.assert_allclose(formula([POINTS]), expected, rtol=1e-9)
    if data and data[0] < len(KEYS):
        run_stage(KEYS[data[0]], text)


def check_message(message: str) -> None:
    assert message.isprintable()
    assert len(message) < 300


def run_stage(key: str, text: str) -> None:
    h1 = {"drift": "-x", "diffusion": 1, "observe": "x", "noise": 1, "grid": 31, key: text}
    table = {"type": "detect", "dt": 0.1, "h1": h1, "h2": {"observe": 0, "noise": 1}, "trace": True}
    with suppress(ConfigError):
        trace = Pipeline([table]).start().process(SAMPLES)[0].fields
        assert np.isfinite(trace["llr"]).all()
        assert np.isfinite(trace["x"]).all()


if __name__ == "__main__":
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(SEEDS):
        (corpus / f"seed{index}").write_bytes(bytes([index % 6]) + seed.encode())
    # One function at a time, since Numba can't compile the kernels of an instrumented package.
    for function in (parse, module.Formula.__call__, *vars(module._Parser).values()):
        if isfunction(function):
            atheris.instrument_func(function)
    run_stage("drift", "-x")
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, fuzz)
    atheris.Fuzz()
