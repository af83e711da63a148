"""The replay of a policy by the simulator: what it really costs, and whether it keeps the problem's limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..collocation._checks import Checks
from ..collocation._discretisation import Course
from ..collocation._mesh import Mesh
from ..collocation._spline import periods
from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..results._trajectory_data import run_cost
from ..simulation._audit import Breach, audit
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import integrate, resolve
from ..simulation.single._march import Run
from ._settings import REPLAYING


class Policy(NamedTuple):
    """The problem's numbers with its free values, and the controls."""

    p: np.ndarray
    controls: Piecewise


class Standard(NamedTuple):
    """What a policy is held to."""

    tol: float
    negligible: float = 0.0  # a cost below this counts as 0
    deadline: float = np.inf
    rough: bool = False  # if so, the breach that is allowed is not kept within `REPLAYING.breach_range`
    strict: Mapping[str, float] = {}  # by name of constraint, the largest share of its scale by which it may be broken

    @property
    def feasibility(self) -> float:
        """By what share of its scale a constraint may be broken."""
        share = REPLAYING.breach * self.tol
        return share if self.rough else float(np.clip(share, *REPLAYING.breach_range))

    @property
    def rtol(self) -> float:
        """The integrator's tolerance."""
        return float(np.clip(REPLAYING.integrator_share * self.tol, REPLAYING.tightest_rtol, REPLAYING.loosest_rtol))

    def rtol_tightened_by(self, factor: float) -> float:
        """A tighter `rtol`. It is a power of ten, so that the integrator that is compiled for it serves again."""
        exponent = np.floor(np.log10(self.rtol / factor))
        return max(float(10**exponent), REPLAYING.tightest_rtol)


@dataclass(frozen=True, eq=False)
class Replay:
    definition: Definition
    standard: Standard
    rtol: float  # the integrator's. A cost that is to be compared with this one needs it too.
    policy: Policy
    run: Run
    cost: float
    scale: float  # what an error in the cost is measured against
    breaches: list[Breach]  # by constraint
    abrupt: list[str]  # the controls that break their `hold` or their `max_change`

    @property
    def course(self) -> Course:
        return course_of(self.definition, self.policy, self.run)

    @property
    def cost_tolerance(self) -> float:
        """`tol`, in the units of the cost."""
        return self.standard.tol * self.scale

    @property
    def constraint_scales(self) -> np.ndarray:
        return np.array([breach.scale for breach in self.breaches])

    @property
    def path_scales(self) -> np.ndarray:
        """The scales of the path constraints alone."""
        return self.constraint_scales[structure(self.definition).kinds["path"]]

    def mass_costs(self, checks: Checks, masses: np.ndarray) -> np.ndarray:
        """By check, its mass in the units of the cost: what a breach by its constraint's whole scale would save."""
        return masses * self.path_scales[checks.constraints]

    @property
    def allowances(self) -> np.ndarray:
        """By constraint, how far it may be broken."""
        form = structure(self.definition)
        feasibility = self.standard.feasibility
        shares = np.full(len(self.breaches), feasibility)

        # A mixed constraint is a path constraint that contains a control.
        _, widest = REPLAYING.breach_range
        mixed = form.kinds["path"][~form.path_uncontrolled]
        shares[mixed] = max(feasibility, min(REPLAYING.mixed_breach * feasibility, widest))

        strict_shares = [self.standard.strict.get(breach.name, np.inf) for breach in self.breaches]
        return np.minimum(shares, strict_shares) * self.constraint_scales

    @property
    def violations(self) -> np.ndarray:
        """By constraint, its breach as a multiple of what is allowed."""
        return np.array([breach.excess for breach in self.breaches]) / self.allowances

    @property
    def violation(self) -> float:
        """The worst of the `violations`, or infinity if a control is `abrupt`."""
        if self.abrupt:
            return np.inf
        return max([0.0, *self.violations])

    @property
    def feasible(self) -> bool:
        return self.violation <= 1

    def beats(self, other: Replay, *, by: float) -> bool:
        """Whether it keeps the constraints outright, and saves more than this share of the other's scale."""
        keeps_constraints = not self.abrupt and all(breach.excess <= 0 for breach in self.breaches)
        return keeps_constraints and other.cost - self.cost > by * other.scale


def replay(definition: Definition, policy: Policy, standard: Standard, rtol: float | None = None) -> Replay:
    """Simulate a policy, held within its bounds. Raises `EquationError` if that cannot be done."""
    p = policy.p
    rtol = rtol or standard.rtol
    controls = replace(policy.controls, bounds=definition.bounds(p))
    bounded = Policy(p, controls)

    run = integrate(definition, p, controls, rtol, smooth_edges(definition, bounded), standard.deadline)
    interpolation_error = max(REPLAYING.interpolation * rtol, REPLAYING.best_interpolation)
    run = resolve(definition, p, controls, rtol, interpolation_error, run, standard.deadline, troughs=False)

    cost = run_cost(definition, p, run)
    scale = max(abs(cost), REPLAYING.cancellation * gross_cost(cost, run), standard.negligible, np.finfo(float).tiny)
    breaches = audit(definition, p, run.states, controls)
    abrupt = _abrupt_controls(definition, controls, run.states.edges)
    return Replay(definition, standard, rtol, bounded, run, cost, scale, breaches, abrupt)


def smooth_edges(definition: Definition, policy: Policy) -> np.ndarray:
    """The times between which all is smooth: the schedule's, the policy's edges, and its meetings with a bound."""
    controls = policy.controls
    return definition.schedule.merged(np.append(controls.edges, controls.kinks()), policy.p[-1])


def course_of(definition: Definition, policy: Policy, run: Run) -> Course:
    needed_states = Piecewise(run.states.edges, run.states.values[..., structure(definition).needed])
    return Course(policy.p, needed_states, policy.controls)


def gross_cost(cost: float, run: Run) -> float:
    """What the cost would be if nothing in it cancelled."""
    gross_running_cost = np.abs(np.diff(run.accrued)).sum()
    terminal_cost = cost - run.accrued[-1, -1]
    return float(gross_running_cost + abs(terminal_cost))


def _abrupt_controls(definition: Definition, controls: Piecewise, edges: np.ndarray) -> list[str]:
    """The controls that break their `hold` or their `max_change`."""
    limited = definition.held | np.isfinite(definition.max_changes)
    if not limited.any():
        return []
    mesh = Mesh(edges, degree=1)
    u = controls.on(edges)
    max_changes = definition.max_changes * (1 + REPLAYING.change_breach)
    rounding = REPLAYING.change_breach**2 * np.abs(u).max(axis=(0, 1))  # a change this small counts as none

    # Only a held control may jump, as a period begins. Only a gradual one may drift within an interval.
    period_begins = definition.held & (np.diff(periods(definition, mesh), axis=0) > 0)
    allowed_jumps = np.where(period_begins, max_changes, 0)
    allowed_drifts = np.where(definition.held, 0, np.outer(mesh.widths, max_changes))
    jumps_too_far = np.abs(u[1:, 0] - u[:-1, -1]) > allowed_jumps + rounding
    drifts_too_far = np.ptp(u, axis=1) > allowed_drifts + rounding

    abrupt = limited & (jumps_too_far.any(axis=0) | drifts_too_far.any(axis=0))
    return [definition.inputs[control] for control in np.flatnonzero(abrupt)]
