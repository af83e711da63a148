"""The quadratic model's gain, confirmed by a replay of its step: the acceptance test of a trust-region method.

A step is accepted if the ratio ρ of its replayed gain to its predicted gain is large enough. Otherwise it was too long
for the model, and the radius r is divided by a factor k. The gain G(r) of the shorter step is then extrapolated back
to the longer radius, along its tangent:

    G(k r) ≈ G(r) + (k − 1) r G'(r).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._errors import EquationError
from ..results._trajectory_data import run_cost
from ..simulation.single._integrate import integrate
from ._expansion import Expansion
from ._replay import Policy, course_of
from ._settings import JUDGING
from .quadratic._quadratic_model import QuadraticModel
from .quadratic._step import ModelStep


class Confirmation(NamedTuple):
    step: ModelStep  # the last that was tried
    gain: float  # more than the step's own if it was shortened
    refutation: Policy | None  # where the step leads, if a replay confirmed it


def confirmed_step(expansion: Expansion, model: QuadraticModel, step: ModelStep, least_gain: float) -> Confirmation:
    """Shorten `step` until a replay confirms it, or its gain is at most `least_gain` and so does not matter."""
    gain = step.gain
    for attempt in range(1, JUDGING.attempts + 1):
        if gain <= least_gain:
            break
        policy = expansion.policy_after(step.change)
        ratio = _replayed_gain(expansion, model, step, policy) / step.gain if step.gain else 0.0
        if ratio >= JUDGING.confirmed:
            # The model is to be believed beyond its step only as far as it has proved right within it.
            beyond_the_step = min(ratio, 1) * (gain - step.gain)
            return Confirmation(step, step.gain + beyond_the_step, policy)
        if attempt == JUDGING.attempts:
            break
        unconfirmed_gain = step.gain
        step = model.step(radius=step.length / JUDGING.shrinking, least_gain=least_gain)
        extrapolated = step.gain + (JUDGING.shrinking - 1) * step.gain_by_log_radius
        gain = min(unconfirmed_gain, extrapolated)
    return Confirmation(step, gain, refutation=None)


def _replayed_gain(expansion: Expansion, model: QuadraticModel, step: ModelStep, policy: Policy) -> float:
    """What `step` really gains, where it leads to `policy`.

    Whatever it takes from the constraints, beyond their linear model, is charged for at their multipliers.
    """
    judged = expansion.replay
    definition = judged.definition
    transcription = expansion.transcription
    controls = policy.controls
    try:
        run = integrate(definition, policy.p, controls, judged.rtol, controls.edges, judged.standard.deadline)
        cost = run_cost(definition, policy.p, run)
    except EquationError:
        return -math.inf

    z = transcription.unknowns(course_of(definition, policy, run), step.change[transcription.shifts])
    linear_excess = model.excess_after(step)
    # The model relaxes its inequalities a little, and that is no gain.
    allowed_excess = expansion.lagrangian.limit_excess.clip(min=0)
    expected_excess = np.where(transcription.equality, linear_excess, np.minimum(linear_excess, allowed_excess))
    unexpected_excess = transcription.limit_excess(z) - expected_excess

    of_constraints = transcription.constraint_of >= 0
    charge = float(step.lagrangian.limit_multipliers[of_constraints] @ unexpected_excess[of_constraints])
    return judged.cost - cost - charge
