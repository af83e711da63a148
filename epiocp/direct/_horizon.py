"""The search over which phase a free final time ends in.

The cost is smooth in the final time only between breaks, and at a jump it is not even continuous.
So each window between breaks is a program of its own, and we walk downhill over the windows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import EquationError
from ._adapt import Outcome, Setting, descend
from ._first_mesh import first_iterate
from ._job import Job
from ._scaling import Sizes
from ._trials import Trial, stretched


def windows(job: Job) -> np.ndarray:
    """The earliest and latest final time in each window: (windows, 2). A window ends just before its jump."""
    earliest, latest = job.definition.horizon
    schedule = job.definition.schedule
    edges = schedule.edges(latest)
    opening = np.minimum(edges[:-1] + max(1e-7 * (latest - edges[0]), 1e4 * schedule.slack), edges[1:])
    return np.column_stack([np.maximum(opening, earliest), edges[1:]])[edges[1:] >= earliest - schedule.slack]


def window_of(spans: np.ndarray, end: float) -> int:
    return int(np.searchsorted(spans[:-1, 1], end))


def search(job: Job, trial: Trial, sizes: Sizes, careful: bool, fineness: float) -> Outcome:
    """Descend from `trial`, over the windows if there are several."""
    spans = windows(job)
    here = window_of(spans, trial.p[-1])

    def setting(index: int) -> Setting:
        return Setting(sizes, (min(spans[index]), spans[index, 1]), careful)

    if len(spans) == 1 and trial.p[-1] >= spans[0, 0]:
        return descend(job, first_iterate(job, trial, fineness), setting(0))
    seen: dict[int, Outcome | None] = {}

    def cost(index: int) -> float:
        if index not in seen and 0 <= index < len(spans):
            near = seen.get(here)
            source = near.iterate if near is not None and near.solved else trial
            job.say(f"final time between {spans[index, 0]:.6g} and {spans[index, 1]:.6g}")
            try:
                start = stretched(job, np.append(source.p[:-1], spans[index] @ [0.2, 0.8]), source.controls)
                seen[index] = descend(job, first_iterate(job, start, fineness), setting(index), rough=True)
            except EquationError:
                seen[index] = None
        outcome = seen.get(index)
        return outcome.cost if outcome is not None and outcome.solved else math.inf

    steps = [0] + [side * 2**power for power in range(len(spans).bit_length()) for side in (1, -1)]
    nearby = dict.fromkeys(min(max(here + step, 0), len(spans) - 1) for step in steps)
    first = next((index for index in nearby if cost(index) < math.inf), None)
    if first is None:
        return seen[here] or Outcome("no replay", first_iterate(job, trial))
    here = first
    jumps = job.definition.schedule.jump_times(spans[-1, 1])

    def worth_crossing(side: int) -> bool:
        outcome = seen[here]
        assert outcome is not None
        pressing = abs(outcome.iterate.p[-1] - spans[here, max(side, 0)]) < 1e-3 * np.ptp(spans[here])
        return bool(pressing or len(jumps))

    for side in (-1, 1):
        step = 1
        while step and worth_crossing(side):
            if cost(here + side * step) < cost(here):
                here, step = here + side * step, step * 2
            else:
                step //= 2
        if here != first and cost(here - side) < cost(here):  # a long stride may have overshot
            return search(job, stretched(job, seen[here - side].iterate.p, seen[here - side].iterate.controls), sizes, careful, fineness)

    # Rough costs cannot separate close rivals, so finish each window that could still be the best.
    rough = {index: outcome for index, outcome in seen.items() if outcome is not None and outcome.solved}
    margin = abs(cost(here)) * 3 * rough[here].error
    rivals = [i for i in sorted(rough, key=cost) if cost(i) - 3 * abs(cost(i)) * rough[i].error <= cost(here) + margin]
    finished = [descend(job, rough[index].iterate, setting(index)) for index in rivals[:3]]
    return min(finished, key=lambda outcome: (outcome.status != "optimal", not outcome.solved, outcome.cost))
