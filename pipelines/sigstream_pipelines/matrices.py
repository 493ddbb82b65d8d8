"""Matrices as a config or a caller gives them, and the checks that name what is wrong.

`Numbers` is the type of a config key. The functions take such a value, or any array, and raise
`ConfigError` under the given key. With `stack=True` they also take one matrix for each sample.
"""

from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import PlainValidator

from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import ConfigError

# Rounding may leave a correlation matrix this far from symmetric or from semidefinite.
ROUNDING = 1e-12


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("should be a number, a list of numbers, or rows such as [[1, 0], [0, 1]]")
    return value


Numbers: TypeAlias = Annotated[Any, PlainValidator(_plain)]


def array(key: str, value: object, *, finite: bool = True) -> Floats:
    """A new array of any shape, not empty."""
    try:
        numbers = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ConfigError(key, "should hold only numbers, in rows of equal length") from None
    if not numbers.size:
        raise ConfigError(key, "is empty; give at least one number")
    if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
        raise ConfigError(key, "should hold only finite numbers")
    return numbers


def vector(key: str, value: object, size: int, *, stack: bool = False) -> Floats:
    """`size` numbers. A single number stands for all of them."""
    numbers = array(key, value)
    if numbers.ndim == 0:
        return np.full(size, numbers)
    if numbers.shape == (size, 1) and not stack:
        return numbers[:, 0]
    if stack and size == 1 and numbers.ndim == 1:
        return numbers[:, np.newaxis]
    if numbers.ndim > 1 + stack or numbers.shape[-1] != size:
        raise ConfigError(key, f"should be a list of length {size}, not {_shape(numbers)}")
    return numbers


def matrix(
    key: str,
    value: object,
    rows: int | None = None,
    columns: int | None = None,
    *,
    why: str = "",
    stack: bool = False,
) -> Floats:
    """A matrix, of the sizes that are given. A number is 1×1, and a flat list is one row or column.

    `why` explains the expected shape, as in "a column for each state".
    """
    given = array(key, value)
    numbers = given.reshape(-1, 1) if given.ndim == 1 and columns == 1 else np.atleast_2d(given)
    wanted = (rows or numbers.shape[-2], columns or numbers.shape[-1])
    if numbers.ndim > 2 + stack or numbers.shape[-2:] != wanted:
        reason = f" ({why})" if why else ""
        raise ConfigError(key, f"should be {wanted[0]}×{wanted[1]}{reason}, not {_shape(given)}")
    return numbers


def square(key: str, value: object) -> Floats:
    """A square matrix of any size."""
    numbers = matrix(key, value)
    if numbers.shape[0] != numbers.shape[1]:
        problem = f"should be square, as in [[1, 1], [0, 1]], not {_shape(array(key, value))}"
        raise ConfigError(key, problem)
    return numbers


def covariance(key: str, value: object, size: int, *, why: str = "", stack: bool = False) -> Floats:
    """A symmetric, positive semidefinite matrix, judged in a way that doesn't depend on units.

    A number stands for that multiple of the identity, and a flat list for the diagonal.
    """
    numbers = array(key, value)
    if numbers.ndim == 0 or numbers.shape == (size,):
        numbers = numbers * np.eye(size)
    numbers = matrix(key, numbers, size, size, why=why, stack=stack)
    if (np.diagonal(numbers, axis1=-2, axis2=-1) < 0).any():
        raise ConfigError(key, "should be positive semidefinite, but has a negative variance")
    scaled = _correlation(numbers)
    if not np.allclose(scaled, scaled.mT, rtol=ROUNDING, atol=ROUNDING):
        raise ConfigError(key, "should be symmetric; make each [i][j] equal to [j][i]")
    if np.abs(scaled).max() > 2 or np.linalg.eigvalsh(scaled).min() < -ROUNDING * size:
        raise ConfigError(
            key,
            "should be positive semidefinite, but its covariances are too large for its "
            "variances; check them, and give more digits if they were rounded",
        )
    return (numbers + numbers.mT) / 2


def is_definite(symmetric: Floats, margin: float = ROUNDING) -> bool:
    """Whether a symmetric matrix is positive definite by more than rounding, in any units."""
    if (np.diagonal(symmetric) <= 0).any():
        return False
    return bool(np.linalg.eigvalsh(_correlation(symmetric)).min() > margin)


def _correlation(numbers: Floats) -> Floats:
    """Scaled to a unit diagonal. What stands beside a zero variance becomes huge, unless zero."""
    std = np.sqrt(np.diagonal(numbers, axis1=-2, axis2=-1))
    with np.errstate(all="ignore"):
        return np.nan_to_num(numbers / std[..., :, np.newaxis] / std[..., np.newaxis, :])


def _shape(numbers: Floats) -> str:
    if numbers.ndim < 2:
        return f"a list of length {numbers.size}" if numbers.ndim else "a single number"
    return "×".join(map(str, numbers.shape))
