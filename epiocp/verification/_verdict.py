"""The verdict: whether a policy keeps the constraints, and how much a better one near it could save.

It is a function of the problem, the policy, the free values and a claim about the multipliers. It knows nothing of
how they were found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._structure import free_slots
from ..results._trajectory import run_cost
from ..simulation._integrate import Run
from ..simulation._piecewise import Piecewise
from ._claim import Claim
from ._conditions import Conditions
from ._experiments import Candidate, Laboratory
from ._gradual import too_abrupt
from ._replay import REPLAY_SHARE, Breach, breaches_of, feasibility, linearised, replayed

# An experiment follows one line, and the best policy is off that line.
_MARGIN = 2.0
_CANCELLED = 1e-6  # a cost near 0 is judged against this share of the size of its terms
_MOST_REFITS = 4


@dataclass(frozen=True, eq=False)
class Verdict:
    """`error` is the share of `scale` by which the cost may exceed the optimum's.

    `gap`, (segments, controls), and `slack`, (segments), say where on the segments of `run` the loss lies.
    `wish` is the policy that minimises H, where H is strictly convex, and NaN elsewhere.
    `better` is a policy that was found to beat this one.
    """

    optimal: bool
    error: float
    cost: float
    scale: float
    controls: Piecewise
    run: Run
    breaches: list[Breach]
    abrupt: list[str]
    conditions: Conditions
    gap: np.ndarray
    slack: np.ndarray
    better: Candidate | None = None

    @property
    def violation(self) -> float:
        """The worst breach of a constraint, as a share of its scale."""
        return max([1.0 * bool(self.abrupt), *(breach.relative for breach in self.breaches)])

    def shortcomings(self, tol: float) -> list[str]:
        """Why it is not optimal, in the user's names."""
        faults = [f"its cost could be verified only to {self.error:.1e}, not to {tol:g}"] * (not self.error <= tol)
        faults += [f"`{name}` changes faster than its `max_change`" for name in self.abrupt]
        broken = (breach for breach in self.breaches if breach.relative > feasibility(tol))
        return faults + [f"replayed, it breaks `{b.name}` by {b.excess:.3g} at t = {b.time:.6g}" for b in broken]


def _settled(conditions: Conditions, scales: np.ndarray, cost: float, tol: float) -> Conditions:
    """The mixed constraints' multipliers and the costates depend on each other, so fit them in turn."""
    lagrangian = conditions.lagrangian
    circular = lagrangian.mixed & (lagrangian.form.path_states | bool(lagrangian.definition.links))
    for index in range(_MOST_REFITS if circular.any() else 0):
        earlier, conditions = (
            conditions,
            Conditions(lagrangian, lagrangian.adjoint(conditions.refitted), scales, cost, tol),
        )
        before, now = (each.gap[np.isfinite(each.gap)].sum() + each.slack.sum() for each in (earlier, conditions))
        if now < tol * cost / 4 or (index and now > 0.7 * before):
            break
    return conditions


def _losses(conditions: Conditions, lab: Laboratory, allowed: float) -> tuple[np.ndarray, float]:
    """What the controls could gain by segment, and what the free values could. It is the first-order gap, unless
    that is more than is `allowed`: then experiments measure its parts, the largest first."""
    lagrangian, firm, loose = conditions.lagrangian, conditions.firm, conditions.loose
    gaps = [np.where(part, conditions.gap, 0).sum(axis=1) for part in (firm, loose, ~firm & ~loose)]
    bounds = [float(gap.sum()) for gap in gaps]

    def firm_gain() -> float:
        gain, whole = lab.firm_gain(bounds[0])
        return gain + max(bounds[0] - whole, 0) / _MARGIN  # a switch slightly out of place is too brief to be tried

    experiments: list[Callable[[], float]] = [firm_gain, partial(lab.loose_gain, bounds[1]), lambda: math.inf]
    if lagrangian.definition.free:
        slopes = lagrangian.by_free_values(conditions.adjoint)
        rooms = lab.free_rooms(slopes)
        bounds += np.nan_to_num(np.abs(slopes) * rooms, nan=np.inf, posinf=np.inf).tolist()
        parts = zip(free_slots(lagrangian.definition), slopes, rooms, strict=True)
        experiments += [partial(lab.free_gain, *part) for part in parts]
    losses = np.array(bounds)
    for i in np.argsort(-losses):
        if losses.sum() > allowed / _MARGIN and losses[i] > allowed / (4 * len(losses)):
            losses[i] = min(losses[i], _MARGIN * experiments[i]())
    if not math.isfinite(bounds[1]):  # with an open bound, the slope alone says where the loss lies
        gaps[1] = (loose * conditions.shares * np.abs(conditions.first) * conditions.sizes).sum(axis=1)
    spread = sum(gap * (min(loss, 1e200) / (gap.sum() or 1.0)) for gap, loss in zip(gaps, losses, strict=False))
    return np.asarray(spread), float(losses[len(gaps) :].sum())


def judge(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    claim: Claim,
    tol: float,
    negligible: float = 0.0,
    deadline: float = math.inf,
) -> Verdict:
    """Replay a policy and judge it. A cost below `negligible` counts as 0.

    No bound of a control may depend on a free value. Raises `EquationError` if the policy cannot be replayed.
    """
    controls = replace(controls, bounds=definition.control_bounds(p))
    with np.errstate(all="ignore"):
        replay = linearised(definition, p, controls, claim, tol, max(negligible, 1e-300), _CANCELLED, deadline)
        lagrangian, allowed = replay.lagrangian, tol * replay.scale
        breaches = breaches_of(definition, p, lagrangian.run, controls, tol)
        scales = np.array([breach.scale for breach in breaches])
        conditions = _settled(
            Conditions(lagrangian, replay.adjoint, scales, replay.scale, tol), scales, replay.scale, tol
        )
        lab = Laboratory(conditions, replay.cost, scales, allowed, replay.rtol, deadline)
        if replay.resolved and not np.isnan(conditions.gap).any():
            gap, free = _losses(conditions, lab, allowed)
        else:
            gap, free = np.zeros(conditions.u.shape[::2]), math.inf
            lab.seed()
        # What a policy gains by missing a target, or loses by leaving a budget unspent.
        missed = np.abs(lagrangian.prices * lagrangian.excess_once).sum()
        error = (gap.sum() + conditions.slack.sum() + free + missed) / replay.scale
    error = max(float(error), REPLAY_SHARE * tol) if error < 1e100 else math.inf
    parts = (replay.cost, replay.scale, controls, lagrangian.run, breaches, too_abrupt(lagrangian), conditions)
    verdict = Verdict(False, error, *parts, gap, conditions.slack, lab.better)
    return replace(verdict, optimal=error <= tol and verdict.violation <= feasibility(tol))


def against(verdict: Verdict, rivals: Iterable[Candidate], tol: float, deadline: float = math.inf) -> Verdict:
    """The verdict, given other policies. Any that keeps the constraints and is cheaper refutes it."""
    # On the same segments, a peak is measured as finely as the verdict's own: a slight breach can be worth much.
    definition, marks = verdict.conditions.lagrangian.definition, verdict.run.states.edges
    for p, controls in rivals:
        try:
            run = replayed(definition, p, controls, marks[marks < p[-1]], tol, deadline)
            saved = (verdict.cost - run_cost(definition, p, run)) / verdict.scale
        except EquationError:
            continue
        if saved > max(tol, verdict.error) and all(
            b.relative <= 0 for b in breaches_of(definition, p, run, controls, tol)
        ):
            return replace(verdict, optimal=False, error=saved, better=Candidate(p, controls))
    return verdict
