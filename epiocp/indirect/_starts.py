"""Where the sweeps begin. Nothing here comes from the direct method."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import EquationError, SolveError
from .._message import Message, Time
from ..modeling._definition import Definition
from ..modeling._values import Free
from ..results._trajectory_data import TrajectoryData
from ..simulation._faults import labelled, point, undefined
from ._descent import Progress, violation
from ._grid import Grid, Iterate
from ._hamiltonian import Hamiltonian
from ._lags import longest_step
from ._passes import ROUGH, Sweep
from ._refine import check_equations, resolved

_FIRST_STEPS = 48
_LEVELS = (0.0, 1.0, 0.5, 0.15)


def spread(start: int) -> float:
    """1/2, 1/4, 3/4, 1/8, ...: where in its range each start puts a free value."""
    digits = f"{start + 1:b}"
    return int(digits[::-1], 2) / 2 ** len(digits)


def first_sweep(
    definition: Definition, window: tuple[float, float], guess: TrajectoryData | None, start: int, progress: Progress
) -> Sweep:
    """Start number `start`: the guess, then constant policies from the best to the worst, then random ones."""
    p = definition.p.copy()
    lower, upper = definition.bounds(definition.p)
    lower[~definition.is_control] = upper[~definition.is_control] = 0.0
    p[-1] = window[0] + spread(start) * (window[1] - window[0])
    for i, (name, value) in enumerate(definition.slots.items()):
        if start and name != "final_time" and isinstance(value, Free) and math.isfinite(value.upper - value.lower):
            p[i] = value.lower + spread(start) * (value.upper - value.lower)
    if guess is not None and not start:
        known = guess.values | {"final_time": guess.final_time}
        for i, name in enumerate(definition.slots):
            if name in definition.free and name in known:
                p[i] = np.clip(known[name], definition.free[name].lower, definition.free[name].upper)
        p[-1] = p[-1] if window[0] <= p[-1] <= window[1] else sum(window) / 2
    knots = definition.schedule.edges(p[-1])
    steps = max(_FIRST_STEPS, math.ceil(2 * (p[-1] - knots[0]) / longest_step(definition)))
    grid = Grid.even(knots, np.append(knots[:-1], window[0]), np.append(knots[:-1], window[1]), steps)
    rest = np.clip(0.0, lower, upper)
    shape = (len(grid.widths), 3, len(lower))
    low = np.where(np.isfinite(lower), lower, rest - 1)
    high = np.where(np.isfinite(upper), upper, rest + 1)
    none = np.zeros(len(Hamiltonian.of(definition).constraints))
    faults: list[SolveError] = []

    def sweeps(policies: list[np.ndarray]) -> list[Sweep]:
        found = []
        for u in policies:
            u = np.clip(np.broadcast_to(u, shape), lower, upper)
            iterate = Iterate(grid, u, p, (lower, upper), none, none, np.zeros(len(lower), dtype=bool))
            try:
                found.append(_defined(resolved(definition, iterate, progress), progress))
            except EquationError as error:
                faults.append(error)
        return found

    levels = np.unique([rest, *(low + level * (high - low) for level in _LEVELS)], axis=0) if len(rest) else [rest]
    found = sorted(sweeps(list(levels)), key=lambda sweep: (violation(sweep), sweep.cost))
    guessed = []
    if guess is not None:
        old = dict(zip(guess.definition.inputs, np.moveaxis(guess.controls(grid.times), -1, 0), strict=True))
        u = np.broadcast_to(rest, shape).copy()
        for j, name in enumerate(definition.inputs):
            u[:, :, j] = old.get(name, rest[j])
        guessed = sweeps([u])
    found = guessed + found
    random = np.random.default_rng(0)
    ramps = random.uniform(low, high, (max(start + 1 - len(found), 0), 2, len(low)))
    found += sweeps([_ramp(grid, *ends) for ends in ramps])
    if not found:
        raise faults[0]
    progress.least_size = 1e-12 * max(sweep.size for sweep in found) or 1e-12
    typical = next((sweep.size for sweep in found if sweep.size), 1.0)
    progress.latest = progress.latest or found[0]
    sweep = found[min(start, len(found) - 1)]
    if sweep not in guessed:
        ends = random.uniform(-1, 1, (2, len(low))) * (high - low) * (sweep.backward.slopes.curvature > 0).all(axis=0)
        sweep = _nudged(sweep, _ramp(sweep.iterate.grid, *ends), sweep.size or typical)
    penalties = typical / np.maximum(np.abs(sweep.excess), sweep.excess_scales) ** 2
    return Sweep(definition, replace(sweep.iterate, penalties=penalties))


def _ramp(grid: Grid, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return first + (last - first) * (grid.times[:, :, None] - grid.knots[0]) / grid.span


def _nudged(sweep: Sweep, direction: np.ndarray, size: float) -> Sweep:
    """A slightly uneven start. Sweeps keep any symmetry that they begin with, even if it leads to a saddle."""
    iterate = sweep.iterate
    for length in (1e-2, 1e-3, 1e-4, 1e-6):
        trial = Sweep(sweep.definition, replace(iterate, u=np.clip(iterate.u + length * direction, *iterate.bounds)))
        if abs(trial.cost - sweep.cost) < 1e-2 * size and trial.roughness.max() < ROUGH:
            return trial
    return sweep


def _defined(sweep: Sweep, progress: Progress) -> Sweep:
    """`sweep`, if its cost and the derivatives that the sweep needs are numbers."""
    definition = sweep.definition
    back = sweep.backward
    lower, upper = sweep.iterate.bounds
    bad = ~np.isfinite(back.points.costates.sum(axis=1) + back.slopes.by_control[:, lower < upper].sum(axis=1))
    if math.isfinite(sweep.merit) and not bad.any():
        return sweep
    check_equations(definition, sweep.iterate, progress)
    k = int(np.flatnonzero(bad).max(initial=0))  # going backward, the first to fail
    points = back.points
    parts = labelled(definition) | {"The terminal cost": definition.terminal_cost}
    for i in range(k, max(k - 3, -1), -1):
        if why := undefined(parts, point(definition, sweep.iterate.p, points.t[i], points.x[i], points.u[i]), True):
            raise EquationError(why)
    advice = ". Check that every term has a value and a derivative there."
    raise EquationError(Message("The costates or the constraints are not numbers near t = ", Time(points.t[k]), advice))
