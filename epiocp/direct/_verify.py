"""The replay of an iterate's policy, on which the verdict rests."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..results._trajectory import run_cost
from ..simulation._audit import Breach, audit
from ..simulation._integrate import Run, integrate, resolve
from ..simulation._piecewise import Piecewise
from ._adjoint import true_gap
from ._job import Job
from .collocation._kernels import kernels
from .collocation._mesh import Iterate
from .refinement._switches import Structure, sharpened


@dataclass(frozen=True, eq=False)
class Replay:
    controls: Piecewise
    run: Run
    cost: float
    breaches: list[Breach]
    bought: float  # the cost of the amounts by which it misses its targets and budgets, either way
    costates: Piecewise
    gap: np.ndarray | None  # by interval, what a better control could save

    @property
    def violation(self) -> float:
        return max((breach.relative for breach in self.breaches), default=0.0)


def audited(job: Job, p: np.ndarray, states: Piecewise, controls: Piecewise) -> list[Breach]:
    """With more room for a constraint that contains a control: at a corner it is broken to first order, but briefly."""
    k, breaches = kernels(job.definition), audit(job.definition, p, states, controls)
    room = min(max(5e-5 / job.feasibility, 1), 5)
    for index in k.kinds["path"][k.path_controls.any(axis=1)]:
        breaches[index] = breaches[index]._replace(scale=room * breaches[index].scale)
    return breaches


def replay(job: Job, iterate: Iterate, regular: bool) -> Replay:
    """`regular`: no control switches, and no constraint that holds at all times is active."""
    definition, p, controls, known = job.definition, iterate.p, iterate.controls, iterate.multipliers
    assert known is not None
    if iterate.mesh.stepwise.any():
        structure = Structure(definition, iterate)
        controls = sharpened(iterate, structure, structure.bang_bang)
    controls = replace(controls, bounds=definition.control_bounds(p))
    edges = definition.schedule.merged(np.append(controls.edges, controls.kinks()), p[-1])
    rtol = min(max(job.tol * 3e-2, 1e-13), 1e-7)
    run = integrate(definition, p, controls, rtol, edges, job.deadline)
    run = resolve(definition, p, controls, rtol, max(100 * rtol, 1e-6), run, job.deadline)
    breaches = audited(job, p, run.states, controls)
    prices = zip(known.others, breaches, strict=True)
    bought = sum(abs(price * breach.excess) for price, breach in prices if breach.by_segment is None)
    gap, costates = None, known.costates
    if iterate.mesh.logs.absent:  # the program does not know what seeding them would cost
        unknown = np.isin(np.arange(costates.values.shape[2]), iterate.mesh.logs.absent)
        costates = replace(costates, values=np.where(unknown, np.nan, costates.values))
    if regular:
        with np.errstate(all="ignore"):
            gap, own = true_gap(definition, iterate, run.states, controls)
        # Where the open loop is unstable the replay's costates are the less accurate, and the gap shows it.
        costates = own if gap.sum() <= job.tol * iterate.size else costates
    return Replay(controls, run, run_cost(definition, p, run), breaches, bought, costates, gap)
