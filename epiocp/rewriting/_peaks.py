"""A peak, as a free cap that the expression must stay under."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._options import Options
from ..modeling._capping import capped, rewarded
from ..modeling._definition import Definition
from ..modeling._peak import with_heights
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ._shared import Solver, adopted, named, origin, restated, through, vector


def _caps(stated: Definition, rewritten: Definition) -> list[str]:
    return list(rewritten.parameters)[len(stated.parameters) :]


def _heights(stated: Definition, course: TrajectoryData) -> np.ndarray:
    return course.peaks([node.args[0] for node in stated.peaks])


def _start(stated: Definition, rewritten: Definition, guess: TrajectoryData | None) -> TrajectoryData | None:
    if guess is None:
        return None
    if earlier := origin(guess, rewritten):
        return earlier
    course = guess if guess.definition is stated else adopted(stated, guess)
    if course is None:
        return None
    caps = dict(zip(_caps(stated, rewritten), np.nan_to_num(_heights(stated, course)), strict=True))
    return TrajectoryData(
        rewritten, vector(rewritten, named(course) | caps), course.states, course.controls, course.cost
    )


def _back(stated: Definition, tol: float, solution: SolutionData) -> SolutionData:
    """The cost is that of the peaks as replayed, not of their caps."""
    result = restated(stated, solution)
    caps = np.array([solution.values[name] for name in _caps(stated, solution.definition)])
    heights = _heights(stated, result)

    def ending(given: np.ndarray) -> float:
        return result.at_end(with_heights(stated.terminal_cost, list(given)))

    change = ending(heights) - ending(caps)
    if solution.evidence.status == "failed":
        return restated(stated, solution, cost=solution.cost + change)
    size = max(abs(solution.cost), abs(ending(heights))) or 1.0
    for k, node in enumerate(stated.peaks):
        # A cap that stands clear of its peak, and gains by it, was never pressed down.
        lowered = np.where(np.arange(len(caps)) == k, np.minimum(caps, heights), caps)
        if ending(lowered) - ending(caps) > math.sqrt(tol) * size:
            raise rewarded(node)
    error = max(solution.evidence.error, abs(change) / size)
    status = solution.evidence.status
    stats = solution.copy_of_stats()
    if "optima" in stats:
        stats["optima"][:1] = [solution.cost + change] * bool(stats["optima"])
    if status == "optimal" and not error <= tol:
        status = "inaccurate"
        stats["message"] = f"its peak could be verified only to {error:.1e}, not to {tol:g}. Try a larger `tol`."
    return restated(stated, solution, cost=solution.cost + change, error=error, status=status, stats=stats)


def solve_peaks(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if not definition.peaks:
        return inner(definition, guess, options)
    rewritten = capped(definition)
    back = partial(_back, definition, options.tol)
    # An ordinary cap may be passed by several times `tol`. Here that would be an error in the cost itself.
    caps = list(rewritten.constraints)[len(definition.constraints) :]
    strict = replace(options, strict=dict.fromkeys(caps, options.tol))
    return through(lambda: inner(rewritten, _start(definition, rewritten, guess), strict), back)
