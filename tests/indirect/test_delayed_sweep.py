"""The sweep's passes with delays."""

import math

import numpy as np

import epiocp as ep
from epiocp.indirect.passes._grid import Grid, SweepIterate
from epiocp.indirect.passes._sweep import PontryaginSweep


def test_the_passes_keep_their_order_across_kinks_that_are_no_edges():
    """x' = -x(t - 0.7) from a history of 0. By symmetry the costate at T - t is x at t."""
    model = ep.Model()
    (x,) = model.states(x=1)
    model.equations(x=-model.delayed(x, 0.7, 0))
    definition = ep.Problem(model, terminal_cost=x, final_time=6)._definition.lowered
    exact = sum((-1) ** k * max(6 - 0.7 * k, 0) ** k / math.factorial(k) for k in range(9))
    knots, none, counts, errors = definition.schedule.edges(6), np.zeros(0), 80 * 2 ** np.arange(4), []
    for count in counts:
        grid = Grid.even(knots, knots, knots, count)
        u, box = np.zeros((len(grid.widths), 3, 1)), (np.zeros(1), np.zeros(1))
        found = PontryaginSweep(
            definition, SweepIterate(grid, u, definition.p, box, none, none, np.zeros(1, dtype=bool))
        )
        errors.append(np.abs(np.array([found.cost, found.backward.initial[0]]) - exact))
    assert (-np.polyfit(np.log(counts), np.log(errors), 1)[0] > 3.7).all()
