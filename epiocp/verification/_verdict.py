"""The verdict: whether a policy keeps the constraints, and how much a better one near it could save.

It is a function of the problem as written, the policy, the free values and a claim about the multipliers. It knows
nothing of how they were found. As a share of the cost,

    error = margin × (the quadratic model's gain + the gap in H) + the room left in budgets + what breaches are worth.

docs/error-estimate.md derives each term.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EquationError
from .._message import Message, Time
from ..collocation._arcs import Arc, arcs
from ..collocation._checks import Multipliers
from ..collocation._spline import pointwise_controls
from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..results._trajectory_data import run_cost
from ..sensitivity._factors import SingularEquations
from ..sensitivity._linearisation import Linearisation
from ..simulation.single._integrate import integrate
from ._expansion import Expansion, expand
from ._hamiltonian import Gap, concave_controls, concave_gap, convex_gap, regular_controls
from ._model import Model, Step
from ._replay import Policy, Replay, Standard, course_of, replay
from ._settings import JUDGING, REPLAYING


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the error rests on. `losses` are by interval of the expansion's mesh, and `gap` is after the `step`."""

    expansion: Expansion
    step: Step
    gap: Gap
    losses: np.ndarray
    concave_gain: np.ndarray  # by control: the part of the gap that lies at a far bound


@dataclass(frozen=True, eq=False)
class Verdict:
    """`error` is the share of the replay's scale by which its cost may exceed the optimum's.

    A `refutation` is a policy that was seen to beat this one. There is no `evidence` where there are no derivatives.
    """

    replay: Replay
    error: float
    evidence: Evidence | None = None
    refutation: Policy | None = None

    @property
    def cost(self) -> float:
        return self.replay.cost

    @cached_property
    def optimal(self) -> bool:
        return self.error <= self.replay.standard.tol and self.replay.feasible

    @cached_property
    def better(self) -> Policy | None:
        """A cheaper policy, if one can be found."""
        if self.refutation is not None or self.evidence is None or self.optimal or self.chatters:
            return self.refutation
        return _along_the_gap(self.evidence)

    @property
    def shortfall(self) -> float:
        """By what factor the policy misses what is asked."""
        return max(self.error / self.replay.standard.tol, self.replay.violation)

    @property
    def chatters(self) -> bool:
        """Whether most of the error is what a concave control would gain by switching more often."""
        gain = 0.0 if self.evidence is None else self.evidence.concave_gain.sum()
        return bool(JUDGING.margin * gain > self.error * self.replay.scale / 2)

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
                faults.append(
                    Message(f"replayed, it breaks `{breach.name}` by {breach.excess:.3g} at t = ", Time(breach.time))
                )
        return Message.joined("; ", faults)


def _stepped(expansion: Expansion, change: np.ndarray) -> Policy:
    transcription = expansion.transcription
    z = transcription.z + change
    p = transcription.numbers(z)
    mesh = transcription.moved(z[transcription.shifts])
    return Policy(p, mesh.curve(z[transcription.u], transcription.definition.bounds(p)))


def _beats(rival: Replay, own: Replay, by: float) -> bool:
    """Whether it keeps the constraints outright, and saves more than this share."""
    kept = not rival.abrupt and all(breach.excess <= 0 for breach in rival.breaches)
    return kept and own.cost - rival.cost > by * own.scale


def _along_the_gap(evidence: Evidence) -> Policy | None:
    """The first policy that is cheaper, on the way back from the minimiser of H."""
    expansion = evidence.expansion
    own = expansion.replay
    places = expansion.transcription.u
    bounds = own.definition.bounds(own.policy.p)
    change = np.zeros(len(expansion.transcription.z))
    change[places] = np.nan_to_num(
        np.clip(evidence.gap.best, *bounds) - expansion.transcription.z[places], posinf=0, neginf=0
    )
    for attempt in range(JUDGING.backtracks):
        policy = _stepped(expansion, change / JUDGING.shrinking**attempt)
        with suppress(EquationError):
            if _beats(replay(own.definition, policy, own.standard, own.rtol), own, by=own.standard.tol):
                return policy
    return None


def _replayed_gain(expansion: Expansion, step: Step, model: Model, policy: Policy) -> float:
    """What `step` really gains. What it breaks of the constraints, beyond their linear model, is charged for."""
    own = expansion.replay
    definition = own.definition
    transcription = expansion.transcription
    try:
        run = integrate(definition, policy.p, policy.controls, own.rtol, policy.controls.edges, own.standard.deadline)
        cost = run_cost(definition, policy.p, run)
    except EquationError:
        return -math.inf
    z = transcription.unknowns(course_of(definition, policy, run), step.change[transcription.shifts])
    predicted = model.excess_after(step)
    # The model eases its limits a little, and that is no gain.
    predicted = np.where(transcription.equality, predicted, np.minimum(predicted, model.excess.clip(min=0)))
    surprise = transcription.nlp.rows(z)[transcription.x.size : -1] - predicted
    stated = transcription.constraint_of >= 0
    return own.cost - cost - float(step.lagrangian.limits[stated] @ surprise[stated])


def _trusted_step(expansion: Expansion, model: Model, allowed: float) -> tuple[Step, float, Policy | None]:
    """The model's step, its gain, and the policy that it leads to if a replay confirms that gain.

    Otherwise the step was too long for the model. The gain of a shorter one is then extrapolated to that length.
    """
    step = model.step(1.0, allowed)
    gain = step.gain
    for attempt in range(JUDGING.attempts):
        if gain <= allowed:
            break
        policy = _stepped(expansion, step.change)
        realised = _replayed_gain(expansion, step, model, policy) / step.gain if step.gain else 0.0
        if realised >= JUDGING.confirmed:
            # The model is to be believed beyond its step only as far as it has proved right within it.
            return step, step.gain + min(realised, 1) * (gain - step.gain), policy
        if attempt + 1 < JUDGING.attempts:
            refuted = step.gain
            step = model.step(step.length / JUDGING.shrinking, allowed)
            gain = min(refuted, step.gain + (JUDGING.shrinking - 1) * step.pressure)
    return step, gain, None


def _blurred(expansion: Expansion, step: Step) -> np.ndarray:
    """By interval and control: whether a constraint's multiplier leaves the slopes right only on average.

    It does for a control that the constraint contains. And where it makes the costates jump, their polynomial rings.
    """
    transcription = expansion.transcription
    own = expansion.replay
    form = structure(own.definition)
    constraints = transcription.choices.checks.constraints
    masses = np.abs(step.lagrangian.multipliers[transcription.check_rows])
    worth = masses * own.constraint_scales[form.kinds["path"][constraints]]
    jumping = form.path_states[constraints] & (worth > own.standard.tol * own.scale)
    contained = form.path_controls[constraints] & (masses > 0)[:, None]
    check, control = np.nonzero(contained | jumping[:, None])
    blurred = np.zeros((len(expansion.mesh), len(own.definition.inputs)), dtype=bool)
    blurred[transcription.check_intervals[check], control] = True
    return blurred


def _gap(expansion: Expansion, step: Step) -> tuple[Gap, np.ndarray]:
    """What brief changes could still gain after the step; and by control, the part of it that lies at a far bound.

    It counts for a separable control, and for any other where that rests on a bound. There an arc may be missing
    that is too brief for the model's splines.
    """
    transcription = expansion.transcription
    p = expansion.replay.policy.p
    definition = transcription.definition
    bounds = definition.bounds(p)
    stepped = np.clip((transcription.z + step.change)[transcription.u], *bounds)
    pointwise = pointwise_controls(definition, p)
    leaping = concave_controls(step.lagrangian) & pointwise
    resting = np.isin(arcs(definition, expansion.mesh, stepped, bounds), (Arc.LOWER, Arc.UPPER))
    # The model moves the ends of a linear control's arcs, and knows better than the gap what that gains.
    kinds = arcs(definition, expansion.pieces, expansion.pieces.sample(expansion.replay.policy.controls), bounds)
    ends = np.pad(kinds[1:] != kinds[:-1], ((1, 1), (0, 0)))
    ending = (ends[1:] | ends[:-1])[expansion.pieces.containing(expansion.mesh.middles)]
    resting &= ~ending | regular_controls(expansion.lagrangian, expansion.replay.scale)
    resting &= ~_blurred(expansion, step)
    chosen = expansion.separable | (resting & pointwise & ~leaping & np.isfinite(bounds[1] - bounds[0]))
    convex = convex_gap(step.lagrangian, stepped, step.slopes, chosen[:, None])
    concave = concave_gap(step.lagrangian, leaping)
    gap = Gap(np.where(leaping, concave.best, convex.best), convex.gain + concave.gain)
    return gap, concave.gain.sum(axis=(0, 1))


def _broken(expansion: Expansion, excess: np.ndarray) -> np.ndarray:
    """By limit. If a constraint is broken around one summit only, its whole mass belongs there."""
    transcription = expansion.transcription
    checks = transcription.choices.checks
    broken = np.where(transcription.equality, np.abs(excess), excess.clip(min=0))
    of_checks = transcription.check_rows - transcription.x.size
    for constraint in np.unique(checks.constraints[broken[of_checks] > 0]):
        own = checks.constraints == constraint
        rows = of_checks[own][np.argsort(checks.only(own).inside(transcription.definition))]
        rises = np.sign(np.diff(broken[rows], prepend=0, append=0))
        if np.count_nonzero(np.diff(rises[rises != 0])) == 1:
            broken[rows] = np.where(broken[rows] > 0, broken[rows].max(), 0)
    return broken


def _examined(expansion: Expansion, linearisation: Linearisation) -> Verdict:
    replay = expansion.replay
    standard = replay.standard
    model = Model(expansion, linearisation)
    step, gain, better = _trusted_step(expansion, model, standard.tol * replay.scale / JUDGING.margin)

    gap, concave_gain = _gap(expansion, step)

    broken = _broken(expansion, model.excess)
    # To the model all the broken checks around a summit are alike, so its masses may lie where the breach is least.
    breaches = max(np.abs(lagrangian.limits) @ broken for lagrangian in (step.lagrangian, expansion.lagrangian))
    loss = JUDGING.margin * (gain - step.unspent + step.doubt + gap.gain.sum()) + step.unspent + breaches
    error = max(loss / replay.scale, REPLAYING.share_of_tol * standard.tol)

    losses = step.losses * (gain / step.gain if step.gain else 1) + gap.gain.sum(axis=(1, 2))
    evidence = Evidence(expansion, step, gap, losses, concave_gain)
    return Verdict(replay, float(error) if expansion.resolved and error < math.inf else math.inf, evidence, better)


def _inexactness(expansion: Expansion, linearisation: Linearisation) -> float:
    """The integrator's error in the cost and the targets, as a multiple of what the policy is allowed.

    One Newton step on the expansion's own equations gives a second opinion of both.
    """
    replay = expansion.replay
    transcription = expansion.transcription
    defects, rows = np.split(transcription.nlp.rows(transcription.z), [transcription.x.size])
    step = np.zeros(len(transcription.z))
    step[: len(defects)] = linearisation.correction(defects)
    changes = linearisation.slopes(step)
    # That opinion has errors too. The cost cannot feel the integrator's much more than its costates magnify them.
    worth = np.abs(expansion.lagrangian.costates * transcription.z[transcription.x]).sum(axis=2).max()
    in_cost = min(abs(rows[-1] + changes[-1] - replay.cost), worth * replay.standard.rtol / REPLAYING.inexact)
    in_cost += abs(expansion.lagrangian.limits @ changes[:-1])
    in_limits = np.abs(changes[:-1]) / transcription.limit_scales(replay.constraint_scales)
    in_targets = in_limits[transcription.limit_intervals < 0].max(initial=0)
    shares = (in_cost / (replay.standard.tol * replay.scale), in_targets / replay.standard.feasibility)
    return float(max(shares))


def _tightened(standard: Standard, factor: float) -> float:
    """The integrator's tolerance. It is a power of ten, so that the integrator that is compiled for it serves again."""
    return max(float(10 ** np.floor(np.log10(standard.rtol / factor))), REPLAYING.rtol_range[0])


def judge(definition: Definition, policy: Policy, claim: Multipliers, standard: Standard) -> Verdict:
    """Replay a policy and judge it.

    No bound of a control may depend on a free value. Raises `EquationError` if the policy cannot be replayed.
    """
    return judge_replay(replay(definition, policy, standard), claim)


def judge_replay(replayed: Replay, claim: Multipliers) -> Verdict:
    """For a caller that has the replay already."""
    standard = replayed.standard
    try:
        with np.errstate(all="ignore"):
            expanded = expand(replayed, claim)
            verdict = _examined(*expanded)
            inexactness = _inexactness(*expanded)
            if not inexactness > REPLAYING.inexact * max(verdict.shortfall, 1):
                return verdict
            rtol = _tightened(standard, min(JUDGING.margin * inexactness / REPLAYING.inexact, REPLAYING.tightening))
            return _examined(*expand(replay(replayed.definition, replayed.policy, standard, rtol), claim))
    except SingularEquations:
        return Verdict(replayed, math.inf)


def against(verdict: Verdict, rivals: Iterable[Policy]) -> Verdict:
    """The verdict, given other policies. Any that keeps the constraints outright, and is cheaper, refutes it."""
    own = verdict.replay
    # No second opinion checks the rival's replay, so it is made as tight as a check could ask for.
    rtol = _tightened(own.standard, REPLAYING.tightening)
    for policy in rivals:
        try:
            rival = replay(own.definition, policy, own.standard, rtol)
        except EquationError:
            continue
        if _beats(rival, own, by=max(own.standard.tol, verdict.error)):
            return replace(verdict, error=(own.cost - rival.cost) / own.scale, refutation=policy)
    return verdict
