"""A peak, as a free cap that the expression must stay under: the epigraph form.

    min φ(max_t g(t))   becomes   min φ(c)   over a new parameter c, with g(t) <= c at all times.

The two agree if φ rises with the peak, since the cap is then pressed down onto it. That is checked on the way back.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._options import Options
from ..modeling._capping import capped, rewarded_peak_error
from ..modeling._definition import Definition
from ..modeling.expressions._peak import with_heights
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ._shared import Solver, adopted, as_stated, origin, p_by_name, p_from_names, solve_and_map_back


def solve_peaks(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if not definition.peaks:
        return inner(definition, guess, options)
    rewritten = capped(definition)
    # An ordinary cap may be exceeded by several times `tol`. Here that would be an error in the cost itself.
    cap_constraints = list(rewritten.constraints)[len(definition.constraints) :]
    options = replace(options, strict=dict.fromkeys(cap_constraints, options.tol))
    guess = _guess_with_caps(definition, rewritten, guess)
    return solve_and_map_back(inner, rewritten, guess, options, partial(_map_back, definition, options.tol))


def _cap_names(stated: Definition, rewritten: Definition) -> list[str]:
    return list(rewritten.parameters)[len(stated.parameters) :]


def _peak_heights(trajectory: TrajectoryData) -> np.ndarray:
    return trajectory.peaks([peak.args[0] for peak in trajectory.definition.peaks])


def _terminal_cost(trajectory: TrajectoryData, heights: np.ndarray) -> float:
    """With these heights in place of its peaks."""
    return trajectory.at_end(with_heights(trajectory.definition.terminal_cost, list(heights)))


def _guess_with_caps(stated: Definition, rewritten: Definition, guess: TrajectoryData | None) -> TrajectoryData | None:
    """Each cap starts at the height of its peak under the guess."""
    if guess is None:
        return None
    if earlier := origin(guess, rewritten):
        return earlier
    trajectory = guess if guess.definition is stated else adopted(stated, guess)
    if trajectory is None:
        return None
    heights = np.nan_to_num(_peak_heights(trajectory))
    caps = dict(zip(_cap_names(stated, rewritten), heights, strict=True))
    p = p_from_names(rewritten, p_by_name(trajectory) | caps)
    return TrajectoryData(rewritten, p, trajectory.states, trajectory.controls, trajectory.cost)


def _map_back(stated: Definition, tol: float, solution: SolutionData) -> SolutionData:
    """The cost is that of the peaks as replayed, not of their caps. The difference counts as an error."""
    trajectory = as_stated(stated, solution)
    caps = np.array([solution.values[name] for name in _cap_names(stated, solution.definition)])
    heights = _peak_heights(trajectory)
    at_peaks = _terminal_cost(trajectory, heights)
    change = at_peaks - _terminal_cost(trajectory, caps)
    cost = solution.cost + change
    if solution.evidence.status == "failed":
        return as_stated(stated, solution, cost=cost)

    size = max(abs(solution.cost), abs(at_peaks)) or 1.0
    _refuse_rewarded_peaks(trajectory, caps, heights, noticeable=math.sqrt(tol) * size)
    error = max(solution.evidence.error, abs(change) / size)
    status = solution.evidence.status
    stats = solution.copy_of_stats()
    if stats.get("optima"):
        stats["optima"][0] = cost
    if status == "optimal" and not error <= tol:
        status = "inaccurate"
        stats["message"] = f"its peak could be verified only to {error:.1e}, not to {tol:g}. Try a larger `tol`."
    return as_stated(stated, solution, cost=cost, error=error, status=status, stats=stats)


def _refuse_rewarded_peaks(
    trajectory: TrajectoryData, caps: np.ndarray, heights: np.ndarray, noticeable: float
) -> None:
    """Raise if lowering a cap onto its peak would raise the cost: that cap was never pressed down."""
    at_caps = _terminal_cost(trajectory, caps)
    for index, peak in enumerate(trajectory.definition.peaks):
        one_lowered = caps.copy()
        one_lowered[index] = np.minimum(caps[index], heights[index])
        if _terminal_cost(trajectory, one_lowered) - at_caps > noticeable:
            raise rewarded_peak_error(peak)
