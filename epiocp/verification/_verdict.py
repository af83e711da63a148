"""The verdict: whether a policy keeps the constraints, and how much a better one near it could save.

It is a function of the continuous problem, the policy, the free values and an estimate of the multipliers. It knows
nothing of how they were found. The problem is a plain one, as `rewriting/` hands it to a solver.

`judge` takes step 1, `_judge_once` steps 2 to 6, and `judge_replay` acts on step 7:

1. Replay the policy by simulation, for its true cost J and the true excess c of each constraint.
2. Differentiate along that replay, for the costates and the first-order terms.
3. Minimise a quadratic model of the cost. It predicts a gain G.
4. If G matters, confirm it by a replay of the model's step.
5. Add the gap Γ in the Hamiltonian, which is what changes too brief for the model could gain.
6. Sum:  error = [ 2 (G − U + Γ) + U + Σ |μ| max(c, 0) ] / |J|.
7. Check the integrator. If it was too coarse, begin again, once, with a tighter replay.

In the sum, U is the part of G that is an unspent budget, and μ are the multipliers. G includes what the model may have
missed. Where J is near 0, the replay's `scale` stands in for |J|. The policy is optimal if the error is at most `tol`,
and no constraint is broken by more than is allowed.

docs/error-estimate.md derives each term.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EquationError
from .._message import Message, Time
from ..collocation._checks import Multipliers
from ..modeling._definition import Definition
from ..sensitivity._factors import SingularEquations
from ._confirmation import confirmed_step
from ._error import allowed_integrator_error, breach_cost, integrator_errors, relative_error
from ._expansion import Expansion, expand
from ._gap import cheaper_along_gap, gap_after
from ._hamiltonian import Gap
from ._replay import Policy, Replay, Standard, replay
from ._settings import JUDGING, REPLAYING
from .quadratic._quadratic_model import QuadraticModel
from .quadratic._step import ModelStep


@dataclass(frozen=True, eq=False)
class ErrorEvidence:
    """What the error rests on."""

    expansion: Expansion
    step: ModelStep
    gap: Gap  # after the step
    losses: np.ndarray  # by interval of the expansion's mesh: where a better policy would gain
    concave_gain: np.ndarray  # by control: the part of the gap that lies at a far bound


@dataclass(frozen=True, eq=False)
class Verdict:
    """`error` is the share of the replay's scale by which its cost may exceed the optimum's.

    A `refutation` is a policy that was seen to beat this one. There is no `evidence`, and the error is infinite, where
    there are no derivatives or the caller has only replayed the policy.
    """

    replay: Replay
    error: float
    evidence: ErrorEvidence | None = None
    refutation: Policy | None = None

    @property
    def cost(self) -> float:
        return self.replay.cost

    @cached_property
    def optimal(self) -> bool:
        return self.error <= self.replay.standard.tol and self.replay.feasible

    @cached_property
    def better(self) -> Policy | None:
        """The `refutation`, or else a cheaper policy from a line search towards the minimiser of the Hamiltonian."""
        if self.refutation is not None:
            return self.refutation
        if self.evidence is None or self.optimal or self.chatters:
            return None
        return cheaper_along_gap(self.evidence.expansion, self.evidence.gap)

    @property
    def shortfall(self) -> float:
        """By what factor the policy misses what is asked."""
        return max(self.error / self.replay.standard.tol, self.replay.violation)

    @property
    def chatters(self) -> bool:
        """Whether most of the error is what a concave control would gain by switching more often."""
        if self.evidence is None:
            return False
        concave_loss = JUDGING.margin * self.evidence.concave_gain.sum()
        return bool(concave_loss > self.error * self.replay.scale / 2)

    def shortcomings(self) -> Message:
        """Why it is not optimal, in the user's names."""
        tol = self.replay.standard.tol
        faults = []
        if not self.error <= tol:
            faults.append(Message(f"its cost could be verified only to {self.error:.1e}, not to {tol:g}"))
        for name in self.replay.abrupt:
            faults.append(Message(f"`{name}` changes faster than its `max_change`"))
        for breach, violation in zip(self.replay.breaches, self.replay.violations, strict=True):
            if violation > 1:
                text = f"replayed, it breaks `{breach.name}` by {breach.excess:.3g} at t = "
                faults.append(Message(text, Time(breach.time)))
        return Message.joined("; ", faults)


def judge(definition: Definition, policy: Policy, estimate: Multipliers, standard: Standard) -> Verdict:
    """Replay a policy and judge it. The `estimate` of the multipliers only says where to begin.

    No bound of a control may depend on a free value. Raises `EquationError` if the policy cannot be replayed.
    """
    # 1. The true cost J, and the true excess c of each constraint.
    replayed = replay(definition, policy, standard)
    return judge_replay(replayed, estimate)


def judge_replay(replayed: Replay, estimate: Multipliers) -> Verdict:
    """Judge a policy that has been replayed already."""
    try:
        with np.errstate(all="ignore"):
            verdict, integrator_error = _judge_once(replayed, estimate)
            too_coarse = integrator_error > allowed_integrator_error(verdict.shortfall)
            if too_coarse:
                verdict, _ = _judge_once(_replayed_more_tightly(replayed, integrator_error), estimate)
            return verdict
    except SingularEquations:
        return Verdict(replayed, math.inf)


def _judge_once(replayed: Replay, estimate: Multipliers) -> tuple[Verdict, float]:
    """The verdict if the replay is exact; and the integrator's error, as a multiple of what the policy is allowed."""
    # 2. The first-order terms. With the collocation equations e(x, δ) = 0 along the replay, the states respond to a
    #    change δ of the policy by Z = −eₓ⁻¹ e_δ. The slopes are g = J_δ + Jₓ Z and A = c_δ + cₓ Z.
    expansion, linearisation = expand(replayed, estimate)

    # 3. The quadratic model, with the reduced Hessian H of the Lagrangian and a trust radius r:
    #    G = −min { g·δ + ½ δᵀ H δ  :  min(c, 0) + A δ ≤ 0,  the bounds,  |δ| ≤ r }.
    model = QuadraticModel(expansion, linearisation)
    least_gain = replayed.cost_tolerance / JUDGING.margin  # a smaller gain cannot take the error past `tol` by itself
    full_step = model.step(radius=1.0, least_gain=least_gain)

    # 4. A gain that matters must show in a replay of the step. While it does not, r shrinks and G is extrapolated.
    step, gain, refutation = confirmed_step(expansion, model, full_step, least_gain)

    # 5. Pontryagin's principle after the step:  Γ = ∫ (Hamiltonian − its minimum over the controls) dt.
    gap, concave_gain = gap_after(expansion, step)

    # 6. The sum:  [ 2 (G − U + Γ) + U + Σ |μ| max(c, 0) ] / |J|.
    error = relative_error(
        model_gain=gain,
        gain_uncertainty=step.gain_uncertainty,
        budget_gain=step.budget_gain,
        hamiltonian_gap=gap.gain.sum(),
        breaches=breach_cost(expansion, step.lagrangian),
        scale=replayed.scale,
        tol=replayed.standard.tol,
    )
    # The gain by interval tells the caller where to refine. It has no part in the error.
    extrapolation = gain / step.gain if step.gain else 1
    losses = step.losses * extrapolation + gap.gain.sum(axis=(1, 2))
    evidence = ErrorEvidence(expansion, step, gap, losses, concave_gain)
    verdict = Verdict(replayed, float(error) if expansion.resolved else math.inf, evidence, refutation)

    # 7. One Newton step on e = 0 gives a second opinion of J and c.
    (integrator_error,) = integrator_errors(expansion.lagrangian, linearisation, [replayed])
    return verdict, float(integrator_error)


def _replayed_more_tightly(replayed: Replay, integrator_error: float) -> Replay:
    needed = REPLAYING.tightening_margin * integrator_error / REPLAYING.allowed_error
    rtol = replayed.standard.rtol_tightened_by(min(needed, REPLAYING.most_tightening))
    return replay(replayed.definition, replayed.policy, replayed.standard, rtol)


def judge_against_rivals(verdict: Verdict, rivals: Iterable[Policy]) -> Verdict:
    """The verdict, given other policies. Any that keeps the constraints outright, and is cheaper, refutes it."""
    judged = verdict.replay
    # No second opinion checks a rival's replay, so it is made as tight as a check could ask for.
    rtol = judged.standard.rtol_tightened_by(REPLAYING.most_tightening)
    for policy in rivals:
        try:
            rival = replay(judged.definition, policy, judged.standard, rtol)
        except EquationError:
            continue
        if rival.beats(judged, by=max(judged.standard.tol, verdict.error)):
            return replace(verdict, error=(judged.cost - rival.cost) / judged.scale, refutation=policy)
    return verdict
