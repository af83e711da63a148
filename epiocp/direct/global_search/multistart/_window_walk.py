"""The search over which phase a free final time ends in.

The cost is smooth in the final time only between breaks, and at a jump it is not even continuous. So each window
between breaks is a program of its own, and we walk downhill over the windows, in strides that double.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...._errors import EquationError
from ..._job import Job
from ..descent._descent import Sketch
from ..descent._windows import windows
from ..screening._candidates import Trial, stretched

_WITHIN = 0.8  # of the way through a window: where a start's final time is put


def walk(job: Job, first: Sketch, descend: Callable[[Trial], Sketch | None]) -> list[Sketch]:
    """The sketches in the other windows that were tried, on the way downhill from `first`."""
    spans = windows(job.definition)
    here = spans.index(first.iterate.layout.window)
    seen: dict[int, Sketch | None] = {here: first}

    def best() -> Sketch:
        return seen[here] or first

    def cost(index: int) -> float:
        if index not in seen and 0 <= index < len(spans):
            earliest, latest = spans[index]
            job.say(f"final time between {earliest:.6g} and {latest:.6g}")
            p, controls = best().trial.policy
            try:
                seen[index] = descend(
                    stretched(job, np.append(p[:-1], earliest + _WITHIN * (latest - earliest)), controls)
                )
            except EquationError:
                seen[index] = None
        sketch = seen.get(index)
        return math.inf if sketch is None else sketch.cost

    # If the first window has no feasible policy, look ever further for one that has.
    strides = [0] + [side * 2**power for power in range(len(spans).bit_length()) for side in (1, -1)]
    nearby = dict.fromkeys(min(max(here + stride, 0), len(spans) - 1) for stride in strides)
    here = next((index for index in nearby if cost(index) < math.inf), here)
    settled = None
    while here != settled and cost(here) < math.inf:
        settled = here
        for side in (-1, 1):
            stride = 1
            while stride:
                if cost(here + side * stride) < cost(here):
                    here += side * stride
                    stride *= 2
                else:
                    stride //= 2
                # The walk does not leap over a window that is known to be worse.
                stride = min([stride, *(side * (index - here) - 1 for index in seen if side * (index - here) > 0)])
    return [sketch for sketch in seen.values() if sketch is not None and sketch is not first]
