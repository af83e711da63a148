"""A mesh across delays."""

import numpy as np
import pytest

from epiocp.collocation._delays import graded, projection
from epiocp.collocation._mesh import Mesh

DEGREE, REACH = 5, 8


def widest_row(mesh, lag):
    return np.bincount(projection(mesh, lag).row).max()


@pytest.mark.parametrize("lags", [[10.0], [7.3, 21.0], np.sqrt(np.arange(50, 600, 50)).tolist()])
def test_no_interval_looks_back_on_a_crowd_of_others(lags):
    crowded = Mesh(np.union1d(np.linspace(0, 100, 21), np.linspace(31, 32, 200)), DEGREE)
    mesh = graded(crowded, lags, REACH, slack=1e-9)
    for lag in lags:
        assert widest_row(crowded, lag) > 100 * DEGREE
        assert widest_row(mesh, lag) <= (REACH * len(lags) + 1) * DEGREE
    assert np.isin(crowded.edges, mesh.edges).all()
    assert len(mesh) < 1.5 * len(crowded)


def test_an_even_mesh_is_left_alone():
    even = Mesh(np.linspace(0, 100, 21), DEGREE)
    assert np.array_equal(graded(even, [7.3], REACH, slack=1e-9).edges, even.edges)
