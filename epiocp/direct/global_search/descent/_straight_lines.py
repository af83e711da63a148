"""A guess for a problem with targets: states that go straight to them, whatever the equations say.

Where no simple policy comes near a target, a descent through true trajectories may find no way there. The full
program can start from states that are no trajectory, and that is the usual guess of Betts, Practical Methods for
Optimal Control.
"""

from __future__ import annotations

import numpy as np
import scipy

from ....collocation._discretisation import Course
from ....modeling._definition import Definition
from ....modeling._functions import symbol_values
from ....modeling._structure import structure
from ....modeling.expressions._evaluate import evaluate
from ....simulation._piecewise import Piecewise, lobatto
from ..screening._candidates import Candidate


def _targets(definition: Definition) -> list[int]:
    """The places of the equalities that the final state must meet."""
    form = structure(definition)
    return [place for place in form.kinds["end"] if form.equality[place]]


def has_targets(definition: Definition) -> bool:
    return bool(_targets(definition))


def straight_to_targets(start: Candidate, state_sizes: np.ndarray) -> Course:
    """With the controls of `start`. Least squares from the initial state finds a final one that meets the targets."""
    definition = start.definition
    form = structure(definition)
    p, controls = start.policy
    targets = _targets(definition)
    excesses = [form.constraints[place].excess for place in targets]
    scales = [start.breaches[place].scale for place in targets]
    initial = definition.initial_state(p)

    def residuals(scaled_change: np.ndarray) -> np.ndarray:
        final = initial.copy()
        final[form.needed] += scaled_change * state_sizes
        values = symbol_values(definition, p, p[-1], final, controls.values[-1, -1])
        return np.nan_to_num(np.ravel(evaluate(excesses, values)) / scales)

    fit = scipy.optimize.least_squares(residuals, np.zeros(len(state_sizes)))
    ends = initial[form.needed] + np.outer(lobatto(2), fit.x * state_sizes)
    return Course(p, Piecewise(controls.edges[[0, -1]], ends[None]), controls)
