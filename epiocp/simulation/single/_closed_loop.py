"""A run in which some controls are decided as it goes, and the policy that they come to."""

from __future__ import annotations

import numpy as np

from ...modeling._definition import Definition
from .._delays import lowered_with_policy
from .._piecewise import Piecewise
from ._delayed import march_with_delays
from ._march import Feedback, InitialValueProblem, Run, march


def closed_loop(
    definition: Definition, p: np.ndarray, others: Piecewise, feedback: Feedback, rtol: float, edges: np.ndarray
) -> tuple[Piecewise, Run]:
    """The policy on `edges`, with the columns of `feedback` in place of those of `others`; and its run."""
    definition, p, others = lowered_with_policy(definition, p, others)
    policy = Piecewise(edges, others.on(edges, others.terms, clip=False).copy(), others.bounds)

    def decide_and_record(k: int, x: np.ndarray) -> np.ndarray:
        levels = feedback.decide(k, x)
        policy.values[k][:, feedback.columns] = levels
        return levels

    recorded = Feedback(feedback.columns, decide_and_record)
    ivp = InitialValueProblem(definition, p, policy, rtol)
    if definition.delayed_inputs:
        run = march_with_delays(ivp, edges, feedback=recorded)
    else:
        run = march(ivp, edges, feedback=recorded)
    return policy.columns(slice(len(definition.controls))), run
