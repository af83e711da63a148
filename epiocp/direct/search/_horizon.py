"""The search over which phase a free final time ends in.

The cost is smooth in the final time only between breaks, and at a jump it is not even continuous.
So each window between breaks is a program of its own, and we walk downhill over the windows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._errors import EquationError
from .._job import Job
from .._outcome import Outcome
from .._pass import Setting
from ..collocation._scaling import Sizes
from ..refinement._adapt import descend
from ..refinement._first_mesh import first_iterate
from ._starts import Tactic
from ._trials import Trial, stretched

_NEXT_DOOR = 45  # iterations, from the policy of a window nearby
_ROUGH = 3e-3  # the error at which windows are compared


def windows(job: Job) -> np.ndarray:
    """The earliest and latest final time in each window: (windows, 2). A window ends just before its jump."""
    earliest, latest = job.definition.horizon
    schedule = job.definition.schedule
    edges = schedule.edges(latest)
    opening = np.minimum(edges[:-1] + max(1e-7 * (latest - edges[0]), 1e4 * schedule.slack), edges[1:])
    return np.column_stack([np.maximum(opening, earliest), edges[1:]])[edges[1:] >= earliest - schedule.slack]


def window_of(spans: np.ndarray, end: float) -> int:
    return int(np.searchsorted(spans[:-1, 1], end))


def descents(job: Job, trial: Trial, sizes: Sizes, tactic: Tactic) -> list[Outcome]:
    """Descend roughly from `trial`, and return the outcome in each window that was tried."""
    spans = windows(job)
    here = window_of(spans, trial.p[-1])

    def rough(start: Trial, index: int, patience: int | None = tactic.patience) -> Outcome:
        setting = Setting(sizes, (min(spans[index]), spans[index, 1]), tactic.careful, patience)
        guess = first_iterate(job, start, sizes, tactic.fineness, tactic.logs, tactic.steps)
        if tactic.sketch:
            guess = replace(
                guess, mesh=replace(guess.mesh, degrees=np.where(guess.mesh.degrees > 3, guess.mesh.degrees, 2))
            )
        return descend(job, guess, setting, _ROUGH if len(spans) > 1 else math.inf)

    if len(spans) == 1 and trial.p[-1] >= spans[0, 0]:
        return [rough(trial, 0)]
    seen: dict[int, Outcome | None] = {}

    def cost(index: int) -> float:
        if index not in seen and 0 <= index < len(spans):
            near = seen.get(here)
            source = near.iterate if near is not None and near.solved else trial
            job.say(f"final time between {spans[index, 0]:.6g} and {spans[index, 1]:.6g}")
            try:
                start = stretched(job, np.append(source.p[:-1], spans[index] @ [0.2, 0.8]), source.controls)
                seen[index] = rough(start, index, tactic.patience if source is trial else _NEXT_DOOR)
            except EquationError:
                seen[index] = None
        outcome = seen.get(index)
        return outcome.cost if outcome is not None and outcome.solved else math.inf

    def worth_crossing(side: int) -> bool:
        outcome = seen[here]
        assert outcome is not None
        pressing = abs(outcome.iterate.p[-1] - spans[here, max(side, 0)]) < 1e-3 * np.ptp(spans[here])
        return bool(pressing or len(job.definition.schedule.jump_times(spans[-1, 1])))

    steps = [0] + [side * 2**power for power in range(len(spans).bit_length()) for side in (1, -1)]
    nearby = dict.fromkeys(min(max(here + step, 0), len(spans) - 1) for step in steps)
    here = next((index for index in nearby if cost(index) < math.inf), here)
    settled = None
    while here != settled and cost(here) < math.inf:
        settled = here
        for side in (-1, 1):
            step = 1
            while step and worth_crossing(side):
                if cost(here + side * step) < cost(here):
                    here, step = here + side * step, step * 2
                else:
                    step //= 2
                # The walk does not leap over a window that is known to be worse.
                step = min([step, *(side * (index - here) - 1 for index in seen if side * (index - here) > 0)])
    outcomes = [outcome for outcome in seen.values() if outcome is not None]
    return outcomes or [Outcome("a policy that cannot be replayed", first_iterate(job, trial, sizes))]
