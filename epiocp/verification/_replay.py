"""The replay of a policy by the simulator: what it really costs, and whether it keeps the problem's limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..collocation._mesh import Mesh
from ..collocation._spline import periods
from ..collocation._transcription import Course
from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..results._trajectory_data import run_cost
from ..simulation._audit import Breach, audit
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import Run, integrate, resolve
from ._settings import REPLAYING


class Policy(NamedTuple):
    """The controls, and the problem's numbers with its free values."""

    p: np.ndarray
    controls: Piecewise


class Standard(NamedTuple):
    """What a policy is held to. A cost below `negligible` counts as 0.

    A `strict` constraint may be broken by no more than the share of its scale that is given with its name.
    """

    tol: float
    negligible: float = 0.0
    deadline: float = np.inf
    rough: bool = False
    strict: Mapping[str, float] = {}

    @property
    def feasibility(self) -> float:
        """By what share of its scale a constraint may be broken."""
        share = REPLAYING.breach * self.tol
        return share if self.rough else float(np.clip(share, *REPLAYING.breach_range))

    @property
    def rtol(self) -> float:
        return float(np.clip(REPLAYING.share_of_tol * self.tol, *REPLAYING.rtol_range))


@dataclass(frozen=True, eq=False)
class Replay:
    """`scale` is what an error in the cost is measured against. `abrupt` names the controls that change too much.

    `rtol` is the integrator's. A cost that is to be compared with this one needs it too.
    """

    definition: Definition
    standard: Standard
    rtol: float
    policy: Policy
    run: Run
    cost: float
    scale: float
    breaches: list[Breach]
    abrupt: list[str]

    @property
    def course(self) -> Course:
        return course_of(self.definition, self.policy, self.run)

    @property
    def constraint_scales(self) -> np.ndarray:
        return np.array([breach.scale for breach in self.breaches])

    @property
    def violation(self) -> float:
        """The worst breach, as a multiple of what is allowed."""
        return max([0.0, *self.violations, *(np.inf for _ in self.abrupt)])

    @property
    def allowances(self) -> np.ndarray:
        """By constraint, how far it may be broken."""
        form = structure(self.definition)
        shares = np.full(len(self.breaches), self.standard.feasibility)
        mixed = form.kinds["path"][form.path_controls.any(axis=1)]
        wider = min(REPLAYING.mixed_breach * self.standard.feasibility, REPLAYING.breach_range[1])
        shares[mixed] = np.maximum(shares[mixed], wider)
        strict = [self.standard.strict.get(breach.name, np.inf) for breach in self.breaches]
        return np.minimum(shares, strict) * self.constraint_scales

    @property
    def violations(self) -> np.ndarray:
        """By constraint."""
        return np.array([breach.excess for breach in self.breaches]) / self.allowances

    @property
    def feasible(self) -> bool:
        return self.violation <= 1


def course_of(definition: Definition, policy: Policy, run: Run) -> Course:
    needed = Piecewise(run.states.edges, run.states.values[..., structure(definition).needed])
    return Course(policy.p, needed, policy.controls)


def gross_cost(cost: float, run: Run) -> float:
    """What the cost would be if nothing in it cancelled."""
    return float(np.abs(np.diff(run.accrued)).sum() + abs(cost - run.accrued[-1, -1]))


def _too_abrupt(definition: Definition, controls: Piecewise, edges: np.ndarray) -> list[str]:
    """The controls that break their `hold` or their `max_change`."""
    limited = definition.held | np.isfinite(definition.max_changes)
    if not limited.any():
        return []
    mesh = Mesh(edges, 1)
    u = controls.on(edges)
    limits = definition.max_changes * (1 + REPLAYING.change_breach)
    rounding = REPLAYING.change_breach**2 * np.abs(u).max(axis=(0, 1))
    decided = definition.held & (np.diff(periods(definition, mesh), axis=0) > 0)
    jumps = np.abs(u[1:, 0] - u[:-1, -1]) > np.where(decided, limits, 0) + rounding
    drifts = np.ptp(u, axis=1) > np.where(definition.held, 0, np.outer(mesh.widths, limits)) + rounding
    broken = limited & (jumps.any(axis=0) | drifts.any(axis=0))
    return [definition.inputs[j] for j in np.flatnonzero(broken)]


def replay(definition: Definition, policy: Policy, standard: Standard, rtol: float | None = None) -> Replay:
    """Raises `EquationError` if the policy cannot be simulated."""
    p = policy.p
    rtol = rtol or standard.rtol
    controls = replace(policy.controls, bounds=definition.bounds(p))
    edges = definition.schedule.merged(np.append(controls.edges, controls.kinks()), p[-1])
    run = integrate(definition, p, controls, rtol, edges, standard.deadline)
    smoothness = max(REPLAYING.interpolation * rtol, REPLAYING.best_interpolation)
    run = resolve(definition, p, controls, rtol, smoothness, run, standard.deadline)
    cost = run_cost(definition, p, run)
    scale = max(abs(cost), REPLAYING.cancellation * gross_cost(cost, run), standard.negligible, np.finfo(float).tiny)
    breaches = audit(definition, p, run.states, controls)
    abrupt = _too_abrupt(definition, controls, run.states.edges)
    return Replay(definition, standard, rtol, Policy(p, controls), run, cost, scale, breaches, abrupt)
