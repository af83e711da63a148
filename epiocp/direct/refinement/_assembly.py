"""From the choices of `_remesh.py` to a whole `Layout`: an edge at each switch, the orders, and the checks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...collocation._arcs import Arc
from ...collocation._mesh import Mesh
from ...collocation._spline import Spline, gradual_controls
from ...modeling._definition import Definition
from ...simulation._delays import with_cuts
from ...simulation._piecewise import Piecewise
from .._delays import delayed_times, graded_for_delays
from .._job import Sizes
from .._settings import REFINING
from ..programs._layout import Guess, Iterate, Layout, shared_limits
from ._path_checks import CarriedChecks, next_checks
from ._sharing import transferred_multipliers
from ._switches import (
    arc_kinds,
    graded_towards,
    moving_switches,
    switch_times,
    switching_controls,
    wide_pieces_at_fixed_jumps,
)


@dataclass(frozen=True, eq=False)
class LayoutPlan:
    """What has been chosen for the next pass."""

    pieces: Mesh  # of the controls, as yet with no regard to their switches
    controls: Piecewise  # the guess
    target: float  # the relative error that the mesh is made for
    imposed: np.ndarray  # by constraint
    carried: CarriedChecks
    state_cuts: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the further edges of the states' mesh
    marked_times: np.ndarray = field(default_factory=lambda: np.zeros(0))  # at which the controls are in error
    freezes_switches: bool = False


def assemble(definition: Definition, iterate: Iterate, plan: LayoutPlan, sizes: Sizes) -> tuple[Layout, Guess]:
    """The layout that follows `iterate`, and a warm start on it."""
    switching = switching_controls(definition, iterate)
    switches = switch_times(definition, plan.controls, plan.pieces.degree, switching)
    pieces = _pieces_with_switches(definition, plan, switches, switching)
    mesh = _state_mesh(definition, pieces, plan.state_cuts, switches)
    if shared_limits(definition).any():
        pieces = mesh  # such a limit then has one check for each of the states' nodes

    orders = _orders(definition, iterate.course.p, plan, pieces, switching)
    spline = Spline(definition, pieces, orders)
    checks = next_checks(definition, iterate, mesh, spline, plan.imposed, sizes, plan.target, plan.carried)
    if plan.freezes_switches:
        moving = np.zeros(0)
    else:
        moving = moving_switches(definition, pieces, plan.controls, switches, switching)

    layout = Layout(
        mesh=mesh,
        pieces=pieces,
        orders=orders,
        checks=checks,
        imposed=plan.imposed,
        window=iterate.layout.window,
        target=plan.target,
        max_arc_growth=min(iterate.layout.max_arc_growth, REFINING.max_arc_growth),
        switches=moving,
    )
    course = iterate.course._replace(controls=plan.controls)
    multipliers = transferred_multipliers(definition, iterate, pieces)
    return layout, replace(iterate.guess, course=course, multipliers=multipliers)


def _pieces_with_switches(
    definition: Definition, plan: LayoutPlan, switches: np.ndarray, switching: np.ndarray
) -> Mesh:
    """The plan's pieces, with an edge at each switch, and short pieces beside one that will not move."""
    slack = definition.schedule.slack
    pieces = Mesh(with_cuts(plan.pieces.edges, switches, slack), plan.pieces.degree)
    too_wide = wide_pieces_at_fixed_jumps(definition, pieces, plan.controls, switching)
    pieces = pieces.split(np.where(too_wide, REFINING.max_parts, 1))
    if plan.freezes_switches:
        return graded_towards(pieces, switches, slack)
    return pieces


def _state_mesh(definition: Definition, pieces: Mesh, state_cuts: np.ndarray, switches: np.ndarray) -> Mesh:
    cuts = np.append(state_cuts, delayed_times(definition, switches))
    mesh = Mesh(with_cuts(pieces.edges, cuts, definition.schedule.slack), pieces.degree)
    return graded_for_delays(definition, mesh)


def _orders(definition: Definition, p: np.ndarray, plan: LayoutPlan, pieces: Mesh, switching: np.ndarray) -> np.ndarray:
    """By piece and control: the number of coefficients.

    A switching control is a constant on a bound. Between its bounds it would ring at the full order, and gets one less.
    If it is gradual it gets the least order, which `Spline` raises to a straight line: its kinks would waste any more.
    """
    may_be_free = arc_kinds(definition, pieces, plan.controls) == Arc.FREE
    may_be_free[pieces.containing(plan.marked_times)] = True
    is_curved = may_be_free & ~gradual_controls(definition)
    if_switching = np.where(is_curved, pieces.degree - 1, 1)

    lower, upper = definition.bounds(p)
    if_regular = np.where(lower < upper, pieces.degree, 1)
    return np.where(switching, if_switching, if_regular)
