"""Bang-bang controls.

A small quadratic term first makes the minimiser of H continuous, which shows where each control switches. The
controls are then pinned to their bounds and the switching times move until H is continuous across them. The
result counts only if it minimises the true H throughout, which a singular arc cannot pass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import SolveError
from ..modeling._definition import Definition
from ._descent import Progress, Unreachable
from ._grid import Grid, Iterate
from ._passes import Sweep
from ._reasons import why_not_bang_bang
from ._refine import Extremal, Unsettled, converge, resolved

_MOST_SWITCHES = 200


def bang_bang_controls(sweep: Sweep) -> np.ndarray:
    """The controls in which H is never strictly convex, whatever the costates and multipliers."""
    hamiltonian = sweep.hamiltonian
    points = sweep.backward.points
    lower, upper = sweep.iterate.bounds
    random = np.random.default_rng(0)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1)
    u = random.uniform(low, np.where(np.isfinite(upper), upper, np.maximum(low, 0) + 1), points.u.shape)
    links = sweep.definition.delayed_inputs
    for link in links:
        typical = np.abs(points.u[:, link.column]).max() or 1.0
        u[:, link.column] = typical * random.uniform(size=len(u)) if link.of_state else u[:, link.source]
    convex = hamiltonian.kinked.copy()
    for size in (0.0, 1e12):
        shared = hamiltonian.pack(sweep.iterate.p, np.full(len(hamiltonian.constraints), size))
        probe = replace(points, u=u, costates=size * random.normal(size=points.x.shape), shared=shared, later=None)
        # A state that is still empty must not hide a term.
        probe = replace(probe, x=np.where(points.x == 0, 1e-3 * np.abs(points.x).max() or 1.0, points.x))
        convex |= (hamiltonian.slopes(probe).curvature > 0).any(axis=0)
    for link in links:
        if not link.of_state:
            convex[link.source] |= convex[link.column]
    return ~convex & (lower < upper)


def _pinned(definition: Definition, iterate: Iterate, linear: np.ndarray) -> Iterate | None:
    """`iterate` with each linear control on its nearer bound, and a knot that can move at each switch."""
    grid = iterate.grid
    lower, upper = iterate.bounds
    middle = (lower + upper) / 2
    times = grid.times.ravel()
    lean = (iterate.u - middle).reshape(len(times), -1)[:, linear]
    node, column = np.nonzero((lean[1:] > 0) != (lean[:-1] > 0))
    if len(node) > _MOST_SWITCHES:
        return None
    share = lean[node, column] / (lean[node, column] - lean[node + 1, column])
    switches = np.sort(times[node] + share * (times[node + 1] - times[node]))
    near = 1e-6 * grid.span
    switches = switches[np.diff(switches, prepend=-np.inf) > near]
    switches = switches[np.abs(switches[:, None] - grid.knots).min(axis=1) > near]
    after = np.searchsorted(grid.knots, switches)
    margin = 100 * definition.schedule.slack
    knots = np.insert(grid.knots, after, switches)
    earliest = np.insert(grid.earliest, after, grid.knots[after - 1] + margin)
    latest = np.insert(grid.latest, after, grid.latest[after] - margin)
    new = Grid.even(knots, earliest, latest, 64)
    phases = ((knots[:-1] + knots[1:]) / 2)[new.positions[:-1].astype(int)]
    levels = np.where(iterate.policy(phases) > middle, upper, lower)
    u = np.where(linear, levels[:, None], iterate.policy(new.times))
    return replace(iterate, grid=new, u=u, pinned=linear, smoothing=None)


def converge_switching(
    definition: Definition, iterate: Iterate, linear: np.ndarray, tol: float, progress: Progress
) -> Extremal:
    lower, upper = iterate.bounds
    for j in np.flatnonzero(linear & ~np.isfinite(upper - lower)):
        raise SolveError(
            f"The Hamiltonian is not convex in `{definition.inputs[j]}`, which lacks a bound, so it has no minimum "
            "for the sweep to take. Bound it on both sides, give it a quadratic cost, or use the direct method."
        )
    widths = np.where(linear, upper - lower, np.inf)
    centres = np.where(linear, (lower + upper) / 2, 0.0)
    sweep = resolved(definition, iterate, progress)
    undecided = np.inf
    settled = True
    for weight in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        if not settled:
            break
        smoothing = np.array([weight * progress.scale(sweep) / sweep.iterate.grid.span / widths**2, centres])
        start = replace(sweep.iterate, smoothing=smoothing)
        try:
            sweep = converge(definition, start, 1e-2, progress, verify=False).source
            settled = True
        except Unsettled:
            # A concave cost outweighs the term, but the last sweep may still show the switches.
            sweep = progress.latest or sweep
            settled = False
        # As the term fades, the time spent between the bounds shrinks to nothing, except on a singular arc.
        before = undecided
        undecided = sweep.iterate.grid.widths @ (linear & sweep.iterate.between_bounds).mean(axis=1)
        if weight < 1e-3 and undecided > 0.8 * before:
            break
        pinned = _pinned(definition, sweep.iterate, linear)
        if pinned is None:
            break
        try:
            with progress.at_most(400):
                return converge(definition, pinned, tol, progress)
        except (Unsettled, Unreachable):
            continue
    progress.latest = sweep
    raise SolveError(why_not_bang_bang(sweep, linear))
