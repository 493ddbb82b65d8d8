import ast

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream_pipelines.detection.formula import FUNCTIONS, FormulaError, parse
from support.formulas import obvious_value

STATE = {"x1": np.array([-1.5, 0.0, 0.25, 3.0]), "x2": np.array([2.0, -0.5, 0.0, 1.0])}


def compound(inner):
    operator = st.sampled_from(["+", " - ", "*", " / ", "**", "^"])
    single = st.sampled_from([name for name, function in FUNCTIONS.items() if function.nin == 1])
    several = st.sampled_from(["hypot", "min", "max"])
    return st.one_of(
        st.builds("{}{}{}".format, inner, operator, inner),
        st.builds("{}{}".format, st.sampled_from("+-"), inner),
        st.builds("({})".format, inner),
        st.builds("{}({})".format, single, inner),
        st.builds("{}({})".format, several, st.lists(inner, min_size=2, max_size=3).map(",".join)),
    )


ATOMS = st.sampled_from(["x1", "x2", "pi", "e", "2", ".5", "3."]) | st.floats(0, 1e300).map(repr)
PIECES = [*"()+-*/^,. 019e_x'[]\n\0", "x1", "x2", "**", "exp", "max", "1e999", "²", "٣"]


@settings(max_examples=200)
@given(st.recursive(ATOMS, compound, max_leaves=8))
def test_a_formula_means_what_it_means_in_python(text):
    expected = obvious_value(ast.parse(text.replace("^", "**"), mode="eval").body, STATE)
    np.testing.assert_allclose(parse(text, 2)(list(STATE.values())), expected, rtol=1e-12)


@settings(max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_numbers_or_a_short_printable_error(text):
    try:
        outcome = parse(text, 2)(list(STATE.values()))
    except FormulaError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.isprintable()
        assert len(outcome) < 300
    else:
        assert outcome.shape in ((), (4,))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-1", 0.5),
        ("2^x^2", 512),
        ("1 − x − 1", -3),
        ("12/x/2", 2),
        ("hypot(x1, 4, 12)", 13),
        ("atan2(x, 0)", np.pi / 2),
        ("log(e) + log10(100)", 3),
        ("9^9^9^9", np.inf),
        ("+".join(["x"] * 1000), 3000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_known_values(text, value):
    assert parse(text, 1)([np.array(3.0)]) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends where a number"),
        ("2x", "operator such as \\* at character 2"),
        ("x.real", "character 2"),
        ("x[0]", "character 2"),
        ("__import__('os')", "unknown function '__import__'"),
        ("lambda: 1", "unknown name 'lambda'"),
        ("Exp(x)", "did you mean 'exp'"),
        ("x2", "unknown name 'x2'"),
        ("exp(x, 1)", "exp takes one argument, not 2"),
        ("max(x)", "two arguments or more"),
        ("(x", "'\\)' should follow"),
        ("1e999", "too large"),
        ("(" * 900 + "x" + ")" * 900, "nested at most 32"),
        ("-" * 1500 + "x", "nested at most 32"),
        ("x+" * 5000 + "x", "at most 2,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text, 1)
