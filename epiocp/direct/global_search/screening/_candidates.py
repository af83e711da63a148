"""A candidate: a policy with its simulation, from which a descent can start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._errors import EquationError
from ....collocation._discretisation import Course
from ....modeling._definition import Definition
from ....results._trajectory_data import TrajectoryData, run_cost
from ....simulation._audit import Breach, audit
from ....simulation._faults import check_sign
from ....simulation._piecewise import Piecewise
from ....simulation.single._integrate import integrate, resolve
from ....simulation.single._march import Run
from ....verification._replay import Policy, course_of, gross_cost
from ..._job import Job

ROUGH_TOL = 1e-3  # the accuracy of a candidate, and so the breach of a constraint that it cannot tell from none
TIGHT_TOL = 1e-9  # the accuracy of one whose figures go into a message


@dataclass(frozen=True, eq=False)
class Candidate:
    definition: Definition
    policy: Policy
    run: Run
    cost: float
    breaches: list[Breach]  # by constraint
    fault: EquationError | None  # what to raise, if the policy takes a compartment below zero

    @property
    def p(self) -> np.ndarray:
        return self.policy.p

    @property
    def course(self) -> Course:
        return course_of(self.definition, self.policy, self.run)

    @property
    def cost_size(self) -> float:
        """What the cost would be if nothing in it cancelled."""
        return gross_cost(self.cost, self.run)

    @property
    def worst_breach(self) -> float:
        """As a share of its constraint's scale. It is negative if all constraints have room."""
        return max((breach.relative for breach in self.breaches), default=0.0)


def from_run(definition: Definition, policy: Policy, run: Run) -> Candidate:
    p, controls = policy
    fault = None
    try:
        check_sign(definition, p, controls, run.states)
    except EquationError as error:
        fault = error
    cost = run_cost(definition, p, run)
    breaches = audit(definition, p, run.states, controls)
    return Candidate(definition, policy, run, cost, breaches, fault)


def simulate(job: Job, p: np.ndarray, controls: Piecewise, rtol: float = ROUGH_TOL) -> Candidate:
    edges = job.definition.schedule.merged(controls.edges, p[-1])
    run = integrate(job.definition, p, controls, rtol, edges, job.options.deadline)
    return from_run(job.definition, Policy(p, controls), run)


def simulate_stretched(job: Job, p: np.ndarray, controls: Piecewise) -> Candidate:
    """`controls`, from any horizon, stretched over the one that ends at `p[-1]`."""
    old_horizon = controls.edges[[0, -1]]
    new_horizon = [job.definition.start_time, p[-1]]
    edges = np.interp(controls.edges, old_horizon, new_horizon)
    return simulate(job, p, Piecewise(edges, controls.values, job.definition.bounds(p)))


def with_transients_resolved(job: Job, candidate: Candidate) -> Candidate:
    """With fast transients sampled well enough to place a mesh by."""
    p, controls = candidate.policy
    run = resolve(job.definition, p, controls, ROUGH_TOL, ROUGH_TOL, candidate.run, job.options.deadline, troughs=False)
    return replace(candidate, run=run)


def from_guess(job: Job, guess: TrajectoryData) -> Candidate:
    """The policy and the free values of an earlier result, matched by name. A control that it lacks is off."""
    definition = job.definition
    guessed = guess.values | {"final_time": guess.final_time}
    p = definition.p.copy()
    for slot, name in enumerate(definition.slots):
        if name in definition.free and name in guessed:
            free = definition.free[name]
            p[slot] = np.clip(guessed[name], free.lower, free.upper)

    guessed_inputs = guess.definition.inputs
    segments, samples, _ = guess.controls.values.shape
    values = np.tile(definition.off(p), (segments, samples, 1))
    for column, name in enumerate(definition.inputs):
        if name in guessed_inputs:
            values[:, :, column] = guess.controls.values[:, :, guessed_inputs.index(name)]
    return simulate_stretched(job, p, Piecewise(guess.controls.edges, values))
