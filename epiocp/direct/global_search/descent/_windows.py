"""The windows of a free final time: its ranges between two breaks, in each of which the cost is smooth."""

from __future__ import annotations

import numpy as np

from ....modeling._definition import Definition
from .._settings import COARSE

_OPENING = 1e-7  # of the horizon: a last phase is no shorter than this


def windows(definition: Definition) -> list[tuple[float, float]]:
    """The earliest and the latest final time in each. A window ends just before its jump."""
    earliest, latest = definition.horizon
    slack = definition.schedule.slack
    edges = definition.schedule.edges(latest)
    openings = np.maximum(edges[:-1] + max(_OPENING * (latest - edges[0]), 1e4 * slack), earliest)
    return [(min(a, b), b) for a, b in zip(openings.tolist(), edges[1:].tolist(), strict=True) if b >= earliest - slack]


def ajar(definition: Definition, window: tuple[float, float]) -> float:
    """How far a descent keeps the final time from the earliest in `window`, so that the last phase does not close.

    The controls of an empty phase are arbitrary. With poor ones, neither IPOPT nor the verdict sees that it should be
    longer. Refinement may close it.
    """
    earliest, latest = window
    start, *breaks, _ = definition.schedule.edges(latest).tolist()
    if not breaks or not definition.inputs:
        return 0.0
    return float(np.clip(breaks[-1] + COARSE.ajar * (latest - start) - earliest, 0, (latest - earliest) / 2))


def window_of(spans: list[tuple[float, float]], end: float) -> int:
    return int(np.searchsorted([latest for _, latest in spans[:-1]], end))
