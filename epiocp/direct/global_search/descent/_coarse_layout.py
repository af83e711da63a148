"""The mesh of a descent. Each control is constant in a few dozen cells, and the states get as many intervals as needed.

Half of the cells divide the time evenly, and half divide the e-folds that the states go through.
"""

from __future__ import annotations

import numpy as np

from ....collocation._discretisation import Course
from ....collocation._mesh import Mesh
from ....collocation._spline import Spline
from ....modeling._definition import Definition
from ..._settings import DESCENDING
from ...programs._layout import Layout
from ...refinement._first_mesh import MonitorFunction
from ...refinement._path_checks import at_nodes, tied_controls
from .._settings import COARSE
from ._windows import Window, final_time_margin


def _cell_count(definition: Definition) -> float:
    by_controls = COARSE.most_coefficients / max(len(definition.inputs), 1)
    by_states = COARSE.most_state_values / len(definition.states)
    return float(np.clip(min(by_controls, by_states), COARSE.fewest_cells, COARSE.cells))


def _end_cuts(definition: Definition, end: float, cell_count: float) -> np.ndarray:
    """The inner edges of a short first cell and a short last one. Held controls could make no use of them."""
    if definition.held.all():
        return np.zeros(0)
    width = COARSE.end_cell_width * (end - definition.start_time) / cell_count
    return np.array([definition.start_time + width, end - width])


def _across_short_phases(definition: Definition, cells: Mesh, in_cells: MonitorFunction, end: float) -> Mesh:
    """`cells` has an edge at every phase. Keep only the first in each unit of the measure, and the last phase."""
    _, firsts = np.unique(np.floor(in_cells(cells.middles)), return_index=True)
    last_phase = definition.schedule.edges(end)[-2:]
    return Mesh(np.union1d(cells.edges[firsts], last_phase), cells.degree)


def coarse_layout(definition: Definition, course: Course, imposed: np.ndarray, window: Window) -> Layout:
    """For a descent from `course`, under the constraints that are `imposed`."""
    end = course.p[-1]
    cell_count = _cell_count(definition)
    in_intervals = MonitorFunction(definition, course, COARSE.folds, uniform_intervals=0)
    folds_in_a_cell = 2 * COARSE.folds * in_intervals.total / cell_count
    in_cells = MonitorFunction(definition, course, folds_in_a_cell or 1, uniform_intervals=cell_count / 2)
    cells = in_cells.mesh(COARSE.degree, _end_cuts(definition, end, cell_count))

    intervals_by_cell = np.ceil(np.diff(in_intervals(cells.edges))).astype(int).clip(min=1)
    mesh = cells.split(intervals_by_cell)

    # A control that a constraint ties to the states must follow them, so it has a value at every node.
    tied = tied_controls(definition, course.p, imposed)
    if tied.any():
        pieces = mesh
    elif len(cells) > 2 * cell_count and not definition.held.any():
        pieces = _across_short_phases(definition, cells, in_cells, end)
    else:
        pieces = cells
    orders = np.tile(np.where(tied, mesh.degree, 1), (len(pieces), 1))

    checks = at_nodes(definition, mesh, Spline(definition, pieces, orders), imposed)
    margin = final_time_margin(definition, window)
    return Layout(mesh, pieces, orders, checks, imposed, window, DESCENDING.tol, final_time_margin=margin)
