"""Factors by interval, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from epiocp.sensitivity._factors import SingularEquations, factorise_states

SIZE, INTERVALS = 160, 4


def causal_matrix():
    """Each interval reads any that is not later, as it may with delays. The unknowns are in units far apart."""
    random = np.random.default_rng(0)
    interval = np.arange(SIZE * INTERVALS) // SIZE
    entries = random.normal(size=(len(interval),) * 2) * (random.random((len(interval),) * 2) < 0.02)
    units = 10 ** random.uniform(-8, 8, len(interval))
    return (entries * (interval[:, None] >= interval) + 8 * np.identity(len(interval))) * units / units[:, None], units


@pytest.mark.parametrize("trans", ["N", "T"])
def test_they_solve_for_one_column_and_for_many_that_begin_late(trans):
    matrix, units = causal_matrix()
    x = np.random.default_rng(1).uniform(1, 2, (len(matrix), 3)) * units[:, None] ** (1 if trans == "T" else -1)
    x[: 2 * SIZE, 1] = 0
    right = (matrix.T if trans == "T" else matrix) @ x
    factors = factorise_states(sparse.csr_array(matrix), SIZE)
    assert (np.abs(factors.solve(right, trans) - x) <= 1e-10 * x[:, :1]).all()
    assert factors.solve(right[:, 0], trans) == pytest.approx(x[:, 0], rel=1e-10, abs=0)


def test_a_singular_block_is_reported():
    matrix = np.identity(SIZE * INTERVALS)
    matrix[200:202, 200:202] = [[1, 2], [2, 4]]
    with pytest.raises(SingularEquations):
        factorise_states(sparse.csr_array(matrix), SIZE)
