"""A start improved by simulation alone, for dynamics so unstable that collocation loses its way from a simple one.

Each iterate is a true course of the equations, and its gradient comes from the adjoint along it. That is slow to
converge, but it cannot go astray, and it ends near enough for a mesh and scales that suit the optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._errors import EquationError
from ...results._trajectory import run_cost
from ...simulation._audit import audit
from ...simulation._integrate import resolve
from ...simulation._piecewise import SAMPLES, Piecewise, quadrature
from ...verification._claim import Claim
from ...verification._experiments import Candidate
from ...verification._lagrangian import Adjoint, Lagrangian
from ...verification._replay import linearised
from ...verification._verdict import judge
from .._job import Job
from .._outcome import Outcome
from ..collocation._mesh import Multipliers
from ..collocation._scaling import Sizes
from ..refinement._first_mesh import first_iterate
from ._trials import ROUGH, Trial, simulate

_CELLS = 160  # in each of which a control is constant
_MOST_SIMULATIONS = {False: 150, True: 30}  # quick ones, and thorough ones
_RTOL = 1e-6
_MOST_ROUNDS = 3
_PIECES = np.arange(1, 6) / 6


class _Shots:
    """The cost as a function of the controls' values in each cell. `best` is the cheapest policy met that breaks
    the constraints no more than `start`."""

    def __init__(self, job: Job, start: Trial, spans: np.ndarray) -> None:
        definition = job.definition
        self._job, self._start, self.best = job, start, (start.cost, start.controls)
        times = np.append(np.linspace(definition.start_time, start.p[-1], _CELLS + 1), start.controls.edges)
        self._edges = edges = definition.schedule.merged(times, start.p[-1])
        self._middles, self._box = (edges[:-1] + edges[1:]) / 2, definition.control_bounds(start.p)
        # The unknown behind each cell and control. A held control has one for each period.
        holds, count = [control.hold for control in definition.declared_controls.values()], len(self._middles)
        cells = np.column_stack([(self._middles - edges[0]) // hold if hold else np.arange(count) for hold in holds])
        keys = cells * len(holds) + np.arange(len(holds))
        _, self._first, unknown = np.unique(keys, return_index=True, return_inverse=True)
        self._unknown = unknown.reshape(cells.shape)
        # A brief cell has a small slope, and is scaled up to match.
        lengths = np.bincount(unknown.ravel(), np.repeat(np.diff(edges), len(holds)))
        self._spans = spans * np.sqrt(lengths.max() / lengths)[self._unknown].clip(max=1e3)
        self.bounds = np.column_stack([(side / self._spans).ravel()[self._first] for side in self._box])

    @property
    def best_unknowns(self) -> np.ndarray:
        return np.asarray((self.best[1](self._middles) / self._spans).ravel()[self._first])

    def _replayed(self, controls: Piecewise, thorough: bool) -> tuple[Lagrangian, Adjoint]:
        """A costate can have a layer where the states are smooth, and only a `thorough` replay resolves that."""
        job, p = self._job, self._start.p
        claim = Claim(np.zeros(len(job.definition.constraints)))
        if thorough:
            return linearised(job.definition, p, controls, claim, _RTOL, 1e-300, 1.0, job.deadline)[:2]
        run = resolve(job.definition, p, controls, _RTOL, ROUGH, deadline=job.deadline)
        lagrangian = Lagrangian(job.definition, p, controls, run, claim)
        return lagrangian, lagrangian.adjoint(lagrangian.density)

    def __call__(self, z: np.ndarray, thorough: bool) -> tuple[float, np.ndarray]:
        job, p, unit = self._job, self._start.p, self._start.size or 1.0
        job.check_time()
        controls = Piecewise(self._edges, (z[self._unknown] * self._spans)[:, None], self._box)
        try:
            lagrangian, adjoint = self._replayed(controls, thorough)
            cost = run_cost(job.definition, p, lagrangian.run)
        except EquationError:
            return np.arcsinh(self.best[0] / unit) + 1, np.zeros(len(z))
        breaches = audit(job.definition, p, lagrangian.run.states, controls)
        if cost < self.best[0] and all(breach.relative <= max(self._start.violation, 0) for breach in breaches):
            self.best = cost, controls
            job.show(cost, 1.0)
        slopes = lagrangian.derivatives.of_controls(lagrangian.edges, lagrangian.local, adjoint.weights)[0]
        cells = controls.segment(lagrangian.middles)
        by_segment = np.nan_to_num(lagrangian.widths[:, None] * (quadrature(SAMPLES) @ slopes) * self._spans[cells])
        gradient = np.bincount(self._unknown[cells].ravel(), by_segment.ravel(), len(z))
        # The cost may change by orders of magnitude on the way.
        return float(np.arcsinh(cost / unit)), gradient / np.hypot(cost, unit)


def _descend(shots: _Shots, thorough: bool) -> None:
    from scipy.optimize import minimize

    options = {"maxfun": _MOST_SIMULATIONS[thorough], "ftol": _RTOL / (1 + 99 * thorough), "gtol": 0, "maxls": 6}
    with np.errstate(all="ignore"):
        minimize(shots, shots.best_unknowns, (thorough,), "L-BFGS-B", True, bounds=shots.bounds, options=options)


def _judged(job: Job, trial: Trial, sizes: Sizes) -> Outcome:
    """With no program behind it, a policy has no multipliers to claim, and its sensitivities are unknown."""
    definition, claim = job.definition, Claim(np.zeros(len(job.definition.constraints)))
    verdict = judge(definition, trial.p, trial.controls, claim, job.tol, 0.0, job.deadline)
    job.say(f"  replay: cost {verdict.cost:.10g}, error {verdict.error:.1e}")
    iterate, nothing = first_iterate(job, trial, sizes), np.zeros((0, 0))
    costates = Piecewise(verdict.run.states.edges, verdict.conditions.adjoint.costates)
    unknown = np.full(len(trial.p) + 2 * len(definition.controls), np.nan)
    return Outcome.of(
        replace(iterate, multipliers=Multipliers(costates, nothing, claim, unknown, False, nothing)), verdict
    )


def by_simulation(job: Job, trial: Trial, sizes: Sizes) -> Outcome:
    """The last resort, where no program converges: go on by simulation, with finer cells where the verdict asks."""
    outcome = _judged(job, trial, sizes)
    for _ in range(_MOST_ROUNDS):
        if outcome.verdict is None or outcome.verdict.optimal:
            break
        old, edges = trial.controls, outcome.verdict.run.states.edges
        gaps = np.bincount(old.segment((edges[:-1] + edges[1:]) / 2), outcome.verdict.gap.sum(axis=1), len(old.values))
        worst = gaps > 0.03 * gaps.max()
        finer = np.union1d(old.edges, old.edges[:-1][worst, None] + np.diff(old.edges)[worst, None] * _PIECES)
        start = replace(trial, controls=Piecewise(finer, old.on(finer, 1), old.bounds), cost=outcome.cost)
        _descend(shots := _Shots(job, start, sizes.controls), True)
        if not shots.best[0] < outcome.cost:
            break
        trial = simulate(job, trial.p, shots.best[1], _RTOL)
        job.feasible.append((shots.best[0], Candidate(trial.p, trial.controls)))
        outcome = _judged(job, trial, sizes)
    return outcome


def shoot(job: Job, start: Trial, sizes: Sizes) -> Trial | None:
    """A cheaper policy than `start`, if one is found."""
    if not job.definition.controls or np.isfinite(job.definition.max_changes).any():
        return None
    shots = _Shots(job, start, sizes.controls)
    for thorough in (False, True):
        _descend(shots, thorough)
        job.say(f"by simulation alone: cost {shots.best[0]:.8g}")
        if shots.best[0] < start.cost - ROUGH * start.size:
            if start.violation <= 0:
                job.feasible.append((shots.best[0], Candidate(start.p, shots.best[1])))
            return simulate(job, start.p, shots.best[1], _RTOL)
    return None
