"""How large the states, the unknowns, the constraints and the cost are, as a screen shows. They scale the programs."""

from __future__ import annotations

import numpy as np

from ....modeling._structure import structure
from ..._job import Sizes
from .._settings import SCREENING
from ._candidates import Candidate
from ._screen import Screen

_SHARE_OF_EXCESS = 1e-2  # a constraint that is far from its limit has at least this share of that distance as its size


def _state_sizes(screen: Screen, start: Candidate | None) -> np.ndarray:
    """Of the needed states. One that stays at 0 takes the size of the largest."""
    peaks = screen.peaks[screen.representative].max(axis=0)
    if start is not None:
        peaks = np.maximum(peaks, np.abs(start.run.states.values).max(axis=(0, 1)))
    sizes = np.where(peaks > 0, peaks, peaks.max() or 1.0)
    return np.asarray(sizes[structure(screen.job.definition).needed])


def _unknown_ranges(screen: Screen) -> np.ndarray:
    """By unknown: the sum of its steps, each cut short where it would far exceed a limit or the best policy's cost."""
    scales = screen.scales
    best = screen.best
    far = SCREENING.overwhelming_effect
    ranges = np.zeros(len(scales.origin))
    for direction in scales.directions:
        share = min(1.0, far * direction.feasible_share)
        if direction.of_controls and best.cost_size:
            share = min(share, direction.share_costing(far * best.cost_size))
        ranges[direction.members] += np.abs(direction.step) * share

    inputs = slice(scales.input_count)
    used_by_best = np.abs(best.policy.controls.values - scales.origin[inputs]).max(axis=(0, 1))
    ranges[inputs] = np.maximum(ranges[inputs], used_by_best)

    if_fixed = np.where(scales.origin == 0, 1.0, np.abs(scales.origin))
    return np.where(ranges > 0, ranges, if_fixed)


def _least_cost_size(screen: Screen) -> float:
    """The smallest that is not 0; or 1 if all are."""
    sizes = screen.cost_sizes[screen.order]
    least = float(min(sizes[sizes > 0].min(initial=np.inf), screen.best.cost_size or np.inf))
    return least if np.isfinite(least) else 1.0


def problem_sizes(screen: Screen, start: Candidate | None = None) -> Sizes:
    """For a descent from the screen's best policy, or from `start`."""
    definition = screen.job.definition
    controls, free = np.split(_unknown_ranges(screen), [screen.scales.input_count])
    if "final_time" in definition.free:
        _, latest = definition.horizon
        free = np.append(free, latest - definition.start_time)
    breaches = (start or screen.best).breaches
    constraints = np.array([max(breach.scale, _SHARE_OF_EXCESS * abs(breach.excess)) for breach in breaches])
    return Sizes(_state_sizes(screen, start), controls, free, constraints, _least_cost_size(screen))
