"""How far apart two solutions of one problem are, and whether the tolerance can explain that.

The cost is stationary at an optimum, so an error of `tol` in it leaves about the root of `tol` in everything else.
Even that does not hold for a small state that costs nothing, or for the costate of a state that is all but empty. So a
gap in a state or a costate counts only where it also matters to the cost, to first order: λ·Δx, or x·Δλ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...indirect._residuals import cost_scale, residuals
from ...modeling.expressions._evaluate import evaluate
from ...results._solution_data import SolutionData
from ...rewriting._shared import plain_solution
from ...simulation._piecewise import Piecewise

_SAMPLE_SIXTHS = (1, 3, 5)  # of each segment: the middles of its thirds
_TINY = 1e-300  # keeps a control that is 0 and has no range from dividing by 0


@dataclass(frozen=True)
class Agreement:
    """How near two solutions must be to count as one optimum."""

    margin: float = 10  # times `tol` for the cost, and times its root for the rest
    least_cost_gap: float = 1e-10  # so much is allowed however small `tol` is
    largest_gap: float = 0.1  # no more is allowed in the rest, however large `tol` is
    material_ratio: float = 100  # a gap matters if it moves the cost by the allowed gap over this
    minimality_ratio: float = 10  # H may exceed its minimum by the allowed gap over this
    least_state: float = 1e-6  # of the largest state: a smaller one is measured against this
    control_ratio: float = 100  # a control that hardly leaves 0 is measured against its range over this


AGREEMENT = Agreement()


class Gaps(NamedTuple):
    """Between the two methods' solutions."""

    relative: dict[str, float]  # by quantity
    unexplained: list[str]  # the quantities whose gap `tol` cannot explain


class _CurveGaps(NamedTuple):
    """Of one kind of curve in two solutions. Each is (times, curves)."""

    size: np.ndarray  # the larger of the two absolute values
    gap: np.ndarray  # the absolute difference


def allowed_gap(tol: float) -> float:
    """The relative gap that an error of `tol` in the cost may leave in anything else."""
    return min(AGREEMENT.margin * math.sqrt(tol), AGREEMENT.largest_gap)


def least_control_sizes(solution: SolutionData) -> np.ndarray:
    """What each control is measured against if it hardly leaves 0."""
    lower, upper = solution.definition.bounds(solution.p)
    return np.nan_to_num(upper - lower, posinf=0.0) / AGREEMENT.control_ratio


def pontryagin_residuals(solution: SolutionData) -> dict[str, float]:
    """Those of the problem that the solver was given, by condition."""
    by_condition = residuals(plain_solution(solution))
    if not np.isfinite(solution.definition.max_changes).any():
        return by_condition
    # A limit on a control's changes has multipliers of its own, which H leaves out.
    return {name: value for name, value in by_condition.items() if name not in ("minimality", "constancy of H")}


def minimises_hamiltonian(by_condition: dict[str, float], tol: float) -> bool:
    """Controls may differ where they have no effect, so they are judged by this residual and not by their gap."""
    return by_condition.get("minimality", 0.0) <= allowed_gap(tol) / AGREEMENT.minimality_ratio


def measure_gaps(direct: SolutionData, indirect: SolutionData, tol: float) -> Gaps:
    """Over the time that both solutions cover."""
    definition = direct.definition
    end = min(direct.final_time, indirect.final_time)
    duration = end - definition.start_time
    allowed = allowed_gap(tol)
    t, weights = _sample_times(direct, indirect, end, same_date=allowed * duration)
    x, dx = _curve_gaps(direct.states, indirect.states, t)
    u, du = _curve_gaps(direct.controls, indirect.controls, t)
    lam, dlam = _curve_gaps(direct.evidence.costates, indirect.evidence.costates, t)

    cost_size = max(cost_scale(direct), cost_scale(indirect))
    least_state = AGREEMENT.least_state * x.max() or 1.0
    state_gaps = dx / np.maximum(x.max(axis=0), least_state)
    control_gaps = du / np.maximum(u.max(axis=0), least_control_sizes(direct) + _TINY)
    costate_gaps = dlam / (lam.max() or 1.0)
    relative = {
        "cost": abs(direct.cost - indirect.cost) / cost_size,
        "final time": abs(direct.final_time - indirect.final_time) / duration,
        "states": state_gaps.max(),
        # The mean gap, since the largest would be total at a switch that is out by an instant.
        "controls": np.average(control_gaps, axis=0, weights=weights).max(initial=0.0),
        "costates": costate_gaps.max(),
    }

    material_cost = allowed / AGREEMENT.material_ratio * cost_size
    state_gap_matters = (dx * lam > material_cost) | (dx > allowed * x.max())
    # A compartment can change only by about what it holds; any other state, by about its largest value.
    state_changes = np.where(definition.nonnegative, x, x.max(axis=0))
    costate_gap_matters = dlam * state_changes > material_cost
    is_explained = {
        "cost": relative["cost"] <= max(AGREEMENT.margin * tol, AGREEMENT.least_cost_gap),
        "final time": relative["final time"] <= allowed,
        "states": not ((state_gaps > allowed) & state_gap_matters).any(),
        "costates": not ((costate_gaps > allowed) & costate_gap_matters).any(),
    }
    return Gaps(
        relative={name: float(gap) for name, gap in relative.items()},
        unexplained=[name for name, explained in is_explained.items() if not explained],
    )


def _sample_times(
    direct: SolutionData, indirect: SolutionData, end: float, *, same_date: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times within each segment of either solution, and their weights in a mean over time.

    Two estimates of a free date that are within `same_date` of each other count as one. The times between them are
    left out, since a jump has then happened in only one of the solutions.
    """
    definition = direct.definition
    all_edges = []
    for solution in (direct, indirect):
        all_edges += [solution.states.edges, solution.controls.edges, solution.evidence.costates.edges]
    edges = definition.schedule.merged(np.concatenate(all_edges), end)
    widths = np.diff(edges)
    t = (edges[:-1, None] + widths[:, None] * np.array(_SAMPLE_SIXTHS) / 6).ravel()
    weights = np.repeat(widths, len(_SAMPLE_SIXTHS))

    is_kept = np.ones(len(t), dtype=bool)
    for dates in definition.dates:
        for date in dates:
            estimates = [float(evaluate([date], solution.values)[0]) for solution in (direct, indirect)]
            early, late = sorted(estimates)
            if late - early <= same_date:
                is_kept &= (t < early) | (t > late)
    return t[is_kept], weights[is_kept]


def _curve_gaps(first: Piecewise, second: Piecewise, t: np.ndarray) -> _CurveGaps:
    both = np.array([first(t), second(t)])
    return _CurveGaps(size=np.abs(both).max(axis=0), gap=np.abs(both[0] - both[1]))
