"""A guess for a problem with targets: states that go straight to them, whatever the equations say.

Where no simple policy comes near a target, a descent through true trajectories may find no way there. The full
program can start from states that are no trajectory, and that is the usual guess of Betts, Practical Methods for
Optimal Control.
"""

from __future__ import annotations

import numpy as np
import scipy

from ....collocation._transcription import Course
from ....modeling._evaluate import evaluate
from ....modeling._structure import structure
from ....simulation._faults import point
from ....simulation._piecewise import Piecewise, lobatto
from ..screening._candidates import Trial


def has_targets(trial: Trial) -> bool:
    """Whether the final state must meet an equality."""
    form = structure(trial.definition)
    return bool(form.equality[form.kinds["end"]].any())


def straight_to_targets(start: Trial, sizes: np.ndarray) -> Course:
    """With the controls of `start`. The states, of these `sizes`, change as little as the targets allow."""
    definition = start.definition
    form = structure(start.definition)
    p, controls = start.policy
    targets = [index for index in form.kinds["end"] if form.equality[index]]
    first = definition.initial_state(p)

    def misses(change: np.ndarray) -> np.ndarray:
        last = first.copy()
        last[form.needed] += change * sizes
        values = point(definition, p, p[-1], last, controls.values[-1, -1])
        excess = evaluate([form.constraints[index].excess for index in targets], values)
        return np.nan_to_num(np.ravel(excess) / [start.breaches[index].scale for index in targets])

    change = scipy.optimize.least_squares(misses, np.zeros(len(sizes))).x * sizes
    line = first[form.needed] + np.outer(lobatto(2), change)
    return Course(p, Piecewise(controls.edges[[0, -1]], line[None]), controls)
