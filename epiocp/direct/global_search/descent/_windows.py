"""The windows of a free final time: its ranges between two breaks, in each of which the cost is smooth."""

from __future__ import annotations

import numpy as np

from ....modeling._definition import Definition
from .._settings import COARSE

Window = tuple[float, float]  # the earliest and the latest final time

# No last phase is shorter than either of these.
_LEAST_SHARE = 1e-7  # of the horizon
_LEAST_SLACKS = 1e4  # times the distance within which the schedule takes two times as one


def windows(definition: Definition) -> list[Window]:
    """In order of time. A window ends just before its jump. A fixed final time has one, of no width."""
    earliest, latest = definition.horizon
    slack = definition.schedule.slack
    edges = definition.schedule.edges(latest)
    shortest_phase = max(_LEAST_SHARE * (latest - edges[0]), _LEAST_SLACKS * slack)
    openings = np.maximum(edges[:-1] + shortest_phase, earliest).tolist()
    closings = edges[1:].tolist()
    return [
        (min(opening, closing), closing)
        for opening, closing in zip(openings, closings, strict=True)
        if closing >= earliest - slack
    ]


def window_at(all_windows: list[Window], final_time: float) -> Window:
    closings = [latest for _, latest in all_windows[:-1]]
    return all_windows[int(np.searchsorted(closings, final_time))]


def final_time_margin(definition: Definition, window: Window) -> float:
    """How far a descent keeps the final time from the earliest in `window`, so that the last phase does not close.

    The controls of an empty phase are arbitrary. With poor ones, neither IPOPT nor the verdict sees that it should be
    longer. Refinement may close it.
    """
    earliest, latest = window
    start, *breaks, _ = definition.schedule.edges(latest).tolist()
    if not breaks or not definition.inputs:
        return 0.0
    soonest_end = breaks[-1] + COARSE.shortest_last_phase * (latest - start)
    return float(np.clip(soonest_end - earliest, 0, (latest - earliest) / 2))
