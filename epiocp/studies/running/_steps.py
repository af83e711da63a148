"""How far apart the solutions along a chain are. An abrupt step is a sign that the chain has changed branch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...results._solution_data import SolutionData

_SAMPLE_TIMES = 64  # at which two solutions are compared
# A curve that rests at zero holds only rounding, which must not count as a change. So its peak is raised by:
_STATE_FLOOR = 1e-9  # of the largest state
_CONTROL_FLOOR = 1e-3  # of the control's range
_LARGE_STEP = 0.1  # a larger step is abrupt whatever its neighbours are
_SMALL_STEP = 0.01  # so is one that exceeds twice a neighbouring step by more than this


def step_sizes(solutions: Sequence[SolutionData]) -> np.ndarray:
    """How far each solution is from the one before: the mean change of the curve that changes most, over its peak."""
    curves = np.array([_sampled(solution) for solution in solutions])  # (solutions, times, curves)
    peaks = np.abs(curves).max(axis=(0, 1))

    first = solutions[0]
    state_count = len(first.definition.states)
    lower, upper = first.definition.bounds(first.p)
    ranges = upper - lower
    peaks[:state_count] += _STATE_FLOOR * peaks[:state_count].max()
    peaks[state_count:-1] += _CONTROL_FLOOR * np.where(np.isfinite(ranges), ranges, 0)

    mean_changes = np.abs(np.diff(curves, axis=0)).mean(axis=1)
    return (mean_changes / np.where(peaks > 0, peaks, 1)).max(axis=1)


def _sampled(solution: SolutionData) -> np.ndarray:
    """The states, the controls and the time elapsed, at even shares of the solution's own horizon."""
    start = solution.definition.start_time
    shares = (np.arange(_SAMPLE_TIMES) + 0.5) / _SAMPLE_TIMES
    times = start + shares * (solution.final_time - start)
    return np.column_stack([solution.states(times), solution.controls(times), times - start])


def abrupt_steps(sizes: np.ndarray) -> list[int]:
    """Which steps are large, or out of keeping with a step next to them."""
    padded = np.concatenate([[np.inf], sizes, [np.inf]])
    smaller_neighbour = np.minimum(padded[:-2], padded[2:])
    is_large = sizes > _LARGE_STEP
    stands_out = sizes > 2 * smaller_neighbour + _SMALL_STEP
    return np.flatnonzero(is_large | stands_out).tolist()
