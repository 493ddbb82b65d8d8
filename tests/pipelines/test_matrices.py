import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sigstream_pipelines import ConfigError, matrices


def test_short_forms():
    assert_array_equal(matrices.matrix("H", 3), [[3]])
    assert_array_equal(matrices.matrix("H", [1, 2], 1, 2), [[1, 2]])
    assert_array_equal(matrices.matrix("H", [1, 2], 2, 1), [[1], [2]])
    assert_array_equal(matrices.covariance("Q", 3, 2), [[3, 0], [0, 3]])
    assert_array_equal(matrices.covariance("Q", [3, 4], 2), [[3, 0], [0, 4]])
    assert_array_equal(matrices.vector("x0", [[1], [2]], 2), [1, 2])


@pytest.mark.parametrize("units", [[1, 1], [1e-20, 1e-20], [1e-15, 1e15]])
def test_covariances_are_judged_alike_in_any_units(units):
    scale = np.outer(units, units)
    assert matrices.is_definite(matrices.covariance("Q", [[1, 0.999], [0.999, 1]] * scale, 2))
    assert not matrices.is_definite(matrices.covariance("Q", [[0.09, 0.3], [0.3, 1]] * scale, 2))
    for wrong, words in [
        ([[1, 1.001], [1.001, 1]], "semidefinite"),
        ([[0, 1e-9], [1e-9, 1]], "semidefinite"),
        ([[1, 0.5], [0.501, 1]], "symmetric"),
    ]:
        with pytest.raises(ConfigError, match=f"Q: should be .*{words}"):
            matrices.covariance("Q", wrong * scale, 2)


@pytest.mark.parametrize("value", [[], [[]], [[1], [2, 3]], np.inf, np.nan, 10**400, [[[1]]]])
def test_what_is_no_matrix_is_refused_by_its_key(value):
    with pytest.raises(ConfigError, match=r"^F: "):
        matrices.square("F", value)
