"""A trial: a simple policy, simulated roughly, from which a descent can start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._errors import EquationError
from ...modeling._definition import Definition
from ...results._trajectory import Trajectory, run_cost
from ...simulation._audit import Breach, audit
from ...simulation._faults import check_sign
from ...simulation._integrate import Run, integrate, resolve
from ...simulation._piecewise import Piecewise
from .._job import Job

ROUGH = 1e-3  # the accuracy of a trial, and so the breach of a constraint that it cannot tell from none


@dataclass(frozen=True, eq=False)
class Trial:
    p: np.ndarray
    controls: Piecewise
    run: Run
    cost: float
    size: float  # the cost if nothing in it cancelled
    breaches: list[Breach]
    fault: EquationError | None  # it takes a compartment below zero

    @property
    def violation(self) -> float:
        return max((breach.relative for breach in self.breaches), default=0.0)


def scored(definition: Definition, p: np.ndarray, controls: Piecewise, run: Run) -> Trial:
    cost, fault = run_cost(definition, p, run), None
    try:
        check_sign(definition, p, controls, run.states)
    except EquationError as error:
        fault = error
    size = float(np.abs(np.diff(run.accrued)).sum() + abs(cost - run.accrued[-1, -1]))
    return Trial(p, controls, run, cost, size, audit(definition, p, run.states, controls), fault)


def simulate(job: Job, p: np.ndarray, controls: Piecewise, rtol: float = ROUGH, segments: int = 3) -> Trial:
    definition = job.definition
    times = np.concatenate([controls.edges, np.linspace(definition.start_time, p[-1], segments + 1)])
    run = integrate(definition, p, controls, rtol, definition.schedule.merged(times, p[-1]), job.deadline)
    return scored(definition, p, controls, run)


def resolved(job: Job, trial: Trial) -> Trial:
    """With fast transients sampled well enough to place a mesh by."""
    return replace(trial, run=resolve(job.definition, trial.p, trial.controls, ROUGH, 1e-2, trial.run, job.deadline))


def stretched(job: Job, p: np.ndarray, controls: Piecewise) -> Trial:
    """`controls`, from any horizon, stretched over the one that ends at `p[-1]`."""
    start, old = job.definition.start_time, controls.edges
    edges = start + (old - old[0]) * ((p[-1] - start) / (old[-1] - old[0]))
    edges[-1] = p[-1]
    return simulate(job, p, Piecewise(edges, controls.values, job.definition.control_bounds(p)))


def from_guess(job: Job, guess: Trajectory) -> Trial:
    """The policy and the free values of an earlier result, matched by name."""
    definition, known = job.definition, guess.values | {"final_time": guess.final_time}
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free and name in known:
            p[index] = np.clip(known[name], definition.free[name].lower, definition.free[name].upper)
    old, names = guess._controls, guess._definition.controls
    values = np.tile(definition.off(p), (*old.values.shape[:2], 1))
    for j, name in enumerate(definition.controls):
        if name in names:
            values[:, :, j] = old.values[:, :, names.index(name)]
    return stretched(job, p, Piecewise(old.edges, values))
