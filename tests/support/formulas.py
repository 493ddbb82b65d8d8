"""The value of a formula as Python's own grammar reads it."""

import ast
from functools import reduce

import numpy as np

from sigstream_pipelines.detection.formula import CONSTANTS, FUNCTIONS

_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


@np.errstate(all="ignore")
def obvious_value(node, variables):
    match node:
        case ast.Constant(number):
            return float(number)
        case ast.Name(name):
            return (CONSTANTS | variables)[name]
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)](obvious_value(operand, variables))
        case ast.BinOp(left, operator, right):
            sides = obvious_value(left, variables), obvious_value(right, variables)
            return _OPERATORS[type(operator)](*sides)
        case ast.Call(ast.Name(name), arguments):
            values = [obvious_value(argument, variables) for argument in arguments]
            if len(values) == 1:
                return FUNCTIONS[name](values[0])
            return reduce(lambda later, earlier: FUNCTIONS[name](earlier, later), values[::-1])
    raise AssertionError(f"not a formula: {ast.dump(node)}")
