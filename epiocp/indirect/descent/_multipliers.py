"""The augmented Lagrangian method, for constraints on totals and at single times.

Each round descends on the merit with the multipliers μ and the penalties ρ fixed. It then sets μ to ν = μ + ρ m, and
raises the penalty of each constraint whose miss m has not fallen enough. `passes/_sweep.py` defines the merit and m.
"""

from __future__ import annotations

import numpy as np

from .._progress import Progress
from .._settings import PENALISING
from ..passes._sweep import PontryaginSweep
from ._descent import descend


class UnreachableConstraint(Exception):
    """However much a broken constraint is penalised, it stays broken."""

    def __init__(self, sweep: PontryaginSweep) -> None:
        self.sweep = sweep


def optimise_on_grid(sweep: PontryaginSweep, goal: float, constraint_tol: float, progress: Progress) -> PontryaginSweep:
    """Until the residual is below `goal` and the constraints hold, or until no more can be done on these steps."""
    if not sweep.excess.size:
        sweep, _ = descend(sweep, goal, progress)
        return sweep

    last_misses = np.full(sweep.excess.shape, np.inf)
    stuck_rounds = 0
    stalls = 0
    for _ in range(PENALISING.rounds):
        loose_goal = _loose_goal(sweep)
        round_goal = max(goal, loose_goal)
        sweep, residual = descend(sweep, round_goal, progress)
        if progress.exhausted or sweep.needs_cutting:
            break

        if residual > max(PENALISING.stalled * round_goal, PENALISING.least_stalled):
            # These multipliers cannot be trusted, and a heavier penalty would only make the sweeps harder.
            stalls += 1
            if stalls > PENALISING.most_stalls:
                break
            if stalls > 1:
                sweep = _with_softer_penalties(sweep)
            continue

        cost_size = progress.cost_size(sweep)
        unmet = _unmet(sweep, constraint_tol, cost_size)
        if not unmet.any() and min(residual, loose_goal) <= goal:
            break

        misses = np.abs(sweep.misses)
        stuck = unmet & (misses > PENALISING.no_progress * last_misses)
        stuck_rounds = stuck_rounds + 1 if stuck.any() else 0
        overwhelmed = sweep.merit - sweep.cost > PENALISING.overwhelming * cost_size
        if stuck_rounds >= PENALISING.stuck_rounds and overwhelmed and sweep.violation > constraint_tol:
            raise UnreachableConstraint(sweep)

        slow = unmet & (misses > PENALISING.enough_progress * last_misses)
        penalties = sweep.iterate.penalties * np.where(slow, PENALISING.growth, 1)
        sweep = sweep.changed(multipliers=sweep.multipliers, penalties=penalties)
        last_misses = misses
    return sweep


def _loose_goal(sweep: PontryaginSweep) -> float:
    """There is no point in sweeping to the end while the multipliers are still far out."""
    worst_miss = float(sweep.relative_misses.max())
    return min(PENALISING.loosest_goal, PENALISING.goal_per_miss * worst_miss**2)


def _unmet(sweep: PontryaginSweep, constraint_tol: float, cost_size: float) -> np.ndarray:
    """By constraint: whether its miss is too large, either in itself or for what it is worth in the cost."""
    misses = np.abs(sweep.misses)
    too_far = misses > constraint_tol * sweep.excess_scales
    too_costly = misses * np.abs(sweep.multipliers) > constraint_tol * cost_size
    return too_far | too_costly


def _with_softer_penalties(sweep: PontryaginSweep) -> PontryaginSweep:
    """A stiff penalty on a constraint that barely binds cuts every line search short."""
    barely_binding = np.abs(sweep.misses) < PENALISING.barely_binding * sweep.excess_scales
    return sweep.changed(penalties=sweep.iterate.penalties * np.where(barely_binding, PENALISING.softening, 1))
