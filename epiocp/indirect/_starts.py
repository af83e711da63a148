"""Where the sweeps begin. Nothing here comes from the direct method.

The starts are numbered from 0: the user's guess if there is one, then constant policies from the best to the worst,
then random ramps. Each start also puts the free values somewhere else in their ranges.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling.expressions._values import Free
from ..results._trajectory_data import TrajectoryData
from ._progress import Progress
from ._reasons import why_undefined
from ._settings import STABILITY, STARTING
from ._stability import check_equations, stable_sweep
from .hamiltonian._hamiltonian import Hamiltonian
from .passes._delays import longest_step
from .passes._grid import NODE_COUNT, Grid, SweepIterate
from .passes._sweep import PontryaginSweep


class FinalTimeWindow(NamedTuple):
    """A range of the final time over which the phases stay the same."""

    earliest: float
    latest: float


def share_of_range(start: int) -> float:
    """Where each start puts a free value: 1/2, 1/4, 3/4, 1/8, ..., which is van der Corput's sequence."""
    digits = f"{start + 1:b}"
    return int(digits[::-1], 2) / 2 ** len(digits)


def first_sweep(
    definition: Definition, window: FinalTimeWindow, guess: TrajectoryData | None, start: int, progress: Progress
) -> PontryaginSweep:
    """The sweep of start number `start`, with its final time in `window`."""
    if guess is not None and start == 0:
        p = _guessed_numbers(definition, window, guess)
    else:
        p = _spread_numbers(definition, window, start)
    policies = _StartingPolicies(definition, _first_grid(definition, window, p[-1]), p, progress)
    random = np.random.default_rng(0)

    constant = sorted(policies.constant(), key=lambda sweep: (sweep.violation, sweep.cost))
    guessed = [] if guess is None else policies.guessed(guess)
    candidates = guessed + constant
    candidates += policies.random_ramps(max(start + 1 - len(candidates), 0), random)
    if not candidates:
        raise policies.faults[0]

    largest_size = max(sweep.size for sweep in candidates)
    typical_size = next((sweep.size for sweep in candidates if sweep.size), 1.0)
    progress.negligible_cost = STARTING.negligible_cost * largest_size or STARTING.negligible_cost
    progress.latest = progress.latest or candidates[0]

    sweep = candidates[min(start, len(candidates) - 1)]
    if sweep not in guessed:
        sweep = _perturbed(sweep, policies.ranges, sweep.size or typical_size, random)
    # Each penalty term begins no larger than the cost.
    penalties = typical_size / np.maximum(np.abs(sweep.excess), sweep.excess_scales) ** 2
    return sweep.changed(penalties=penalties)


def _spread_numbers(definition: Definition, window: FinalTimeWindow, start: int) -> np.ndarray:
    """`p` for one start. The first keeps the problem's own choice of the free values, but for the final time."""
    share = share_of_range(start)
    p = definition.p.copy()
    if start > 0:
        for slot, value in enumerate(definition.slots.values()):
            if isinstance(value, Free) and math.isfinite(value.upper - value.lower):
                p[slot] = value.lower + share * (value.upper - value.lower)
    p[-1] = window.earliest + share * (window.latest - window.earliest)
    return p


def _guessed_numbers(definition: Definition, window: FinalTimeWindow, guess: TrajectoryData) -> np.ndarray:
    """`p` with the guess's free values, as far as their bounds and the window allow."""
    p = _spread_numbers(definition, window, start=0)
    guessed = guess.values | {"final_time": guess.final_time}
    for slot, name in enumerate(definition.slots):
        if name in definition.free and name in guessed:
            free = definition.free[name]
            p[slot] = np.clip(guessed[name], free.lower, free.upper)
    if not window.earliest <= p[-1] <= window.latest:
        p[-1] = (window.earliest + window.latest) / 2
    return p


def _first_grid(definition: Definition, window: FinalTimeWindow, final_time: float) -> Grid:
    """Only its last knot can move. Its steps are at most half as long as they may be."""
    knots = definition.schedule.edges(final_time)
    earliest = np.append(knots[:-1], window.earliest)
    latest = np.append(knots[:-1], window.latest)
    fewest_steps = math.ceil(2 * (final_time - knots[0]) / longest_step(definition))
    return Grid.even(knots, earliest, latest, max(STARTING.steps, fewest_steps))


class _StartingPolicies:
    """Sweeps of simple policies. One that makes the equations undefined is left out, and its error kept in `faults`."""

    def __init__(self, definition: Definition, grid: Grid, p: np.ndarray, progress: Progress) -> None:
        self._definition = definition
        self._grid = grid
        self._p = p
        self._progress = progress
        lower, upper = definition.bounds(definition.p)
        self._bounds = (lower, upper)
        self._shape = (grid.step_count, NODE_COUNT, len(lower))
        self._off = np.clip(0.0, lower, upper)
        self._low = np.where(np.isfinite(lower), lower, self._off - 1)
        self._high = np.where(np.isfinite(upper), upper, self._off + 1)
        self.ranges = self._high - self._low
        self.faults: list[EquationError] = []

    def constant(self) -> list[PontryaginSweep]:
        if not self._definition.inputs:
            return self._sweeps([self._off])
        levels = [self._low + share * self.ranges for share in STARTING.levels]
        return self._sweeps(list(np.unique([self._off, *levels], axis=0)))

    def guessed(self, guess: TrajectoryData) -> list[PontryaginSweep]:
        """Controls are matched by name, and any that the guess lacks is off."""
        columns = np.moveaxis(guess.controls(self._grid.times), -1, 0)
        by_name = dict(zip(guess.definition.inputs, columns, strict=True))
        u = np.empty(self._shape)
        for j, name in enumerate(self._definition.inputs):
            u[:, :, j] = by_name.get(name, self._off[j])
        return self._sweeps([u])

    def random_ramps(self, count: int, random: np.random.Generator) -> list[PontryaginSweep]:
        ends = random.uniform(self._low, self._high, (count, 2, len(self._low)))
        return self._sweeps([_ramp(self._grid, first, last) for first, last in ends])

    def _sweeps(self, policies: list[np.ndarray]) -> list[PontryaginSweep]:
        sweeps = []
        for u in policies:
            try:
                sweep = stable_sweep(self._definition, self._iterate(u), self._progress)
                _check_defined(sweep, self._progress)
            except EquationError as error:
                self.faults.append(error)
            else:
                sweeps.append(sweep)
        return sweeps

    def _iterate(self, u: np.ndarray) -> SweepIterate:
        constraint_count = len(Hamiltonian.of(self._definition).constraints)
        return SweepIterate(
            grid=self._grid,
            u=np.clip(np.broadcast_to(u, self._shape), *self._bounds),
            p=self._p,
            bounds=self._bounds,
            multipliers=np.zeros(constraint_count),
            penalties=np.zeros(constraint_count),
            bang_bang=np.zeros(len(self._off), dtype=bool),
        )


def _ramp(grid: Grid, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Inputs that go in a straight line from `first` to `last`: (steps, 3, inputs)."""
    return first + (last - first) * (grid.times[:, :, None] - grid.knots[0]) / grid.span


def _perturbed(
    sweep: PontryaginSweep, ranges: np.ndarray, cost_size: float, random: np.random.Generator
) -> PontryaginSweep:
    """With a slight random ramp added to each control in which H is convex.

    Sweeps keep any symmetry that they begin with, even if it leads to a saddle.
    """
    iterate = sweep.iterate
    convex = (sweep.backward.slopes.curvature > 0).all(axis=0)
    first, last = random.uniform(-1, 1, (2, len(ranges))) * np.where(convex, ranges, 0.0)
    direction = _ramp(sweep.grid, first, last)
    for length in STARTING.perturbations:
        trial = sweep.changed(u=np.clip(iterate.u + length * direction, *iterate.bounds))
        is_slight = abs(trial.cost - sweep.cost) < STARTING.perturbed_cost * cost_size
        if is_slight and trial.roughness.max() < STABILITY.rough:
            return trial
    return sweep


def _check_defined(sweep: PontryaginSweep, progress: Progress) -> None:
    """Raise `EquationError` unless the merit and the derivatives that a descent needs are numbers."""
    backward = sweep.backward
    lower, upper = sweep.iterate.bounds
    control_slopes = backward.slopes.by_control[:, lower < upper]
    undefined = ~np.isfinite(backward.points.costates.sum(axis=1) + control_slopes.sum(axis=1))
    if math.isfinite(sweep.merit) and not undefined.any():
        return
    check_equations(sweep.definition, sweep.iterate, progress)
    first_going_backward = int(np.flatnonzero(undefined).max(initial=0))
    raise EquationError(why_undefined(sweep, first_going_backward))
