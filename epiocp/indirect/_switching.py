"""Bang-bang controls, by smoothing and then optimising the switching times.

1. A small quadratic term makes the minimiser of H continuous, which shows where each control switches.
2. The controls are put on their bounds, and the switching times move until H is continuous across them.
3. The result counts only if it minimises the true H throughout, which a singular arc cannot. If it does not, the
   quadratic term is made smaller, to show finer detail.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import SolveError
from ..modeling._definition import Definition
from ._extremal import Extremal, NotConverged
from ._progress import Progress
from ._reasons import why_no_minimum, why_not_bang_bang
from ._refine import converge
from ._settings import BANG_BANG
from ._stability import stable_sweep
from .descent._multipliers import UnreachableConstraint
from .hamiltonian._hamiltonian import Smoothing
from .passes._delays import now_or_delayed, with_random_delayed_inputs
from .passes._grid import Grid, SweepIterate
from .passes._sweep import PontryaginSweep


def bang_bang_controls(sweep: PontryaginSweep) -> np.ndarray:
    """By input: whether it is a control in which H is never strictly convex, whatever the costates and multipliers.

    H is probed at random controls: once with the running cost alone, and once with huge random costates.
    """
    hamiltonian = sweep.hamiltonian
    points = sweep.backward.points
    random = np.random.default_rng(0)
    u = _random_inputs(sweep, random)
    # A state that is still empty must not hide a term.
    stand_in = BANG_BANG.probe_state * np.abs(points.x).max() or 1.0
    x = np.where(points.x == 0, stand_in, points.x)

    convex = hamiltonian.kinked.copy()
    for size in (0.0, BANG_BANG.probe_size):
        costates = size * random.normal(size=x.shape)
        shared = hamiltonian.pack(sweep.iterate.p, np.full(len(hamiltonian.constraints), size))
        probe = replace(points, x=x, u=u, costates=costates, shared=shared, advanced=None)
        convex |= (hamiltonian.slopes(probe).curvature > 0).any(axis=0)
    lower, upper = sweep.iterate.bounds
    return ~now_or_delayed(sweep.definition, convex) & (lower < upper)


def _random_inputs(sweep: PontryaginSweep, random: np.random.Generator) -> np.ndarray:
    lower, upper = sweep.iterate.bounds
    typical = sweep.backward.points.u
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1)
    high = np.where(np.isfinite(upper), upper, np.maximum(low, 0) + 1)
    return with_random_delayed_inputs(sweep.definition, random.uniform(low, high, typical.shape), typical, random)


def converge_switching(
    definition: Definition, iterate: SweepIterate, bang_bang: np.ndarray, tol: float, progress: Progress
) -> Extremal:
    """The extremal that `iterate` leads to, with the controls marked in `bang_bang` on their bounds."""
    lower, upper = iterate.bounds
    unbounded = bang_bang & ~np.isfinite(upper - lower)
    if unbounded.any():
        raise SolveError(why_no_minimum(definition.inputs[unbounded.argmax()]))

    sweep = stable_sweep(definition, iterate, progress)
    last_interior_time = np.inf
    for weight in BANG_BANG.smoothing_weights:
        sweep, converged = _smoothed_optimum(sweep, bang_bang, weight, progress)

        # As the term fades, the time spent between the bounds shrinks to nothing, except on a singular arc.
        interior_time = sweep.grid.widths @ (bang_bang & sweep.iterate.between_bounds).mean(axis=1)
        if weight < BANG_BANG.singular_weight and interior_time > BANG_BANG.singular_share * last_interior_time:
            break
        last_interior_time = interior_time

        crossings = _crossing_times(sweep.iterate, bang_bang)
        if len(crossings) > BANG_BANG.most_switches:
            break
        on_bounds = _on_bounds(sweep.iterate, bang_bang, _grid_with_switches(definition, sweep.grid, crossings))
        with suppress(NotConverged, UnreachableConstraint), progress.at_most(BANG_BANG.most_sweeps):
            return converge(definition, on_bounds, tol, progress)
        if not converged:
            break
    progress.latest = sweep
    raise SolveError(why_not_bang_bang(sweep, bang_bang))


def _smoothed_optimum(
    sweep: PontryaginSweep, bang_bang: np.ndarray, weight: float, progress: Progress
) -> tuple[PontryaginSweep, bool]:
    """The last sweep with a quadratic term of this relative weight, and whether the sweeps converged."""
    lower, upper = sweep.iterate.bounds
    ranges = np.where(bang_bang, upper - lower, np.inf)
    weights = weight * progress.cost_size(sweep) / sweep.grid.span / ranges**2
    centres = np.where(bang_bang, (lower + upper) / 2, 0.0)
    start = replace(sweep.iterate, smoothing=Smoothing(weights, centres))
    try:
        extremal = converge(sweep.definition, start, BANG_BANG.smoothed_tol, progress, verify=False)
    except NotConverged:
        # A concave cost outweighs the term, but the last sweep may still show the switches.
        return progress.latest or sweep, False
    return extremal.sweep, True


def _crossing_times(iterate: SweepIterate, bang_bang: np.ndarray) -> np.ndarray:
    """In order, the times at which any of these controls crosses the middle of its range, by linear interpolation."""
    lower, upper = iterate.bounds
    times = iterate.grid.times.ravel()
    offsets = (iterate.u - (lower + upper) / 2).reshape(len(times), -1)[:, bang_bang]
    above = offsets > 0
    node, column = np.nonzero(above[1:] != above[:-1])
    share = offsets[node, column] / (offsets[node, column] - offsets[node + 1, column])
    return np.sort(times[node] + share * (times[node + 1] - times[node]))


def _grid_with_switches(definition: Definition, grid: Grid, crossings: np.ndarray) -> Grid:
    """Even steps, with a further knot at each distinct crossing. It can move within its phase."""
    resolution = BANG_BANG.same_switch * grid.span
    distinct = crossings[np.diff(crossings, prepend=-np.inf) > resolution]
    from_nearest_knot = np.abs(distinct[:, None] - grid.knots).min(axis=1)
    switches = distinct[from_nearest_knot > resolution]

    next_knot = np.searchsorted(grid.knots, switches)
    margin = BANG_BANG.switch_margin * definition.schedule.slack
    knots = np.insert(grid.knots, next_knot, switches)
    earliest = np.insert(grid.earliest, next_knot, grid.knots[next_knot - 1] + margin)
    latest = np.insert(grid.latest, next_knot, grid.latest[next_knot] - margin)
    return Grid.even(knots, earliest, latest, BANG_BANG.steps)


def _on_bounds(iterate: SweepIterate, bang_bang: np.ndarray, grid: Grid) -> SweepIterate:
    """`iterate` on `grid`, with each bang-bang control on the bound that it is nearer to in the middle of each arc."""
    lower, upper = iterate.bounds
    arc_middles = (grid.knots[:-1] + grid.knots[1:]) / 2
    arc_of_step = grid.positions[:-1].astype(int)
    is_high = iterate.policy(arc_middles[arc_of_step]) > (lower + upper) / 2
    levels = np.where(is_high, upper, lower)
    u = np.where(bang_bang, levels[:, None], iterate.policy(grid.times))
    return replace(iterate, grid=grid, u=u, bang_bang=bang_bang, smoothing=None)
