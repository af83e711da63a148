"""A trial: a policy, simulated roughly, from which a descent can start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._errors import EquationError
from ....collocation._transcription import Course
from ....modeling._definition import Definition
from ....results._trajectory_data import TrajectoryData, run_cost
from ....simulation._audit import Breach, audit
from ....simulation._faults import check_sign
from ....simulation._piecewise import Piecewise
from ....simulation.single._integrate import Run, integrate, resolve
from ....verification._replay import Policy, course_of, gross_cost
from ..._job import Job

ROUGH = 1e-3  # the accuracy of a trial, and so the breach of a constraint that it cannot tell from none
EXACT = 1e-9  # and that of one whose figures go into a message


@dataclass(frozen=True, eq=False)
class Trial:
    definition: Definition
    policy: Policy
    run: Run
    cost: float
    breaches: list[Breach]
    fault: EquationError | None  # it takes a compartment below zero

    @property
    def p(self) -> np.ndarray:
        return self.policy.p

    @property
    def course(self) -> Course:
        return course_of(self.definition, self.policy, self.run)

    @property
    def size(self) -> float:
        return gross_cost(self.cost, self.run)

    @property
    def violation(self) -> float:
        return max((breach.relative for breach in self.breaches), default=0.0)


def scored(definition: Definition, policy: Policy, run: Run) -> Trial:
    p, controls = policy
    fault = None
    try:
        check_sign(definition, p, controls, run.states)
    except EquationError as error:
        fault = error
    return Trial(
        definition, policy, run, run_cost(definition, p, run), audit(definition, p, run.states, controls), fault
    )


def simulate(job: Job, p: np.ndarray, controls: Piecewise, rtol: float = ROUGH) -> Trial:
    edges = job.definition.schedule.merged(controls.edges, p[-1])
    run = integrate(job.definition, p, controls, rtol, edges, job.options.deadline)
    return scored(job.definition, Policy(p, controls), run)


def resolved(job: Job, trial: Trial) -> Trial:
    """With fast transients sampled well enough to place a mesh by."""
    return replace(trial, run=resolve(job.definition, *trial.policy, ROUGH, ROUGH, trial.run, job.options.deadline))


def stretched(job: Job, p: np.ndarray, controls: Piecewise) -> Trial:
    """`controls`, from any horizon, stretched over the one that ends at `p[-1]`."""
    edges = np.interp(controls.edges, controls.edges[[0, -1]], [job.definition.start_time, p[-1]])
    return simulate(job, p, Piecewise(edges, controls.values, job.definition.bounds(p)))


def from_guess(job: Job, guess: TrajectoryData) -> Trial:
    """The policy and the free values of an earlier result, matched by name."""
    definition = job.definition
    known = guess.values | {"final_time": guess.final_time}
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free and name in known:
            p[index] = np.clip(known[name], definition.free[name].lower, definition.free[name].upper)
    old = guess.controls
    names = guess.definition.inputs
    values = np.tile(definition.off(p), (*old.values.shape[:2], 1))
    for j, name in enumerate(definition.inputs):
        if name in names:
            values[:, :, j] = old.values[:, :, names.index(name)]
    return stretched(job, p, Piecewise(old.edges, values))
