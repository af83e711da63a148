"""Solve, estimate, refine and replay, until the answer is verified."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._errors import EquationError
from .._adjoint import MAX_ADJOINT_STATES
from .._job import Job
from .._pass import Setting, solve_on
from .._verify import Replay, audited, replay
from ..collocation._kernels import kernels
from ..collocation._mesh import MAX_UNKNOWNS, Iterate
from ..collocation._radau import NODAL
from ..search._diagnose import check_policy
from ._estimate import Estimate, estimate
from ._refine import excesses, refine

MAX_PASSES = 25


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a descent stands: "optimal", "inaccurate", "rough" (it can go on), or why it failed."""

    status: str
    iterate: Iterate
    error: float = math.inf
    replay: Replay | None = None
    hope: float = math.inf  # for a descent that failed, a cost that it had all but reached
    rest: Iterator[Outcome] = field(default_factory=lambda: iter(()))

    @property
    def cost(self) -> float:
        return self.iterate.cost if self.replay is None else self.replay.cost

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "inaccurate", "rough")

    def advanced(self, worthwhile: Callable[[Outcome], bool]) -> Outcome:
        """Go on, pass by pass, to the end or for as long as that is `worthwhile`."""
        outcome = self
        while outcome.status == "rough" and worthwhile(outcome):
            outcome = replace(next(self.rest), rest=self.rest)
        return outcome


def _negative(job: Job, iterate: Iterate, setting: Setting) -> bool:
    """Whether the program has used negative people, which collocation allows and the equations do not."""
    ends = iterate.states.values[:, -1]
    below = ends.min(axis=0) < -1e-3 * ends.max(axis=0) - 1e-7 * setting.sizes.states
    return bool((below & job.definition.nonnegative[kernels(job.definition).active]).any())


def _overshoot(job: Job, iterate: Iterate) -> np.ndarray:
    """By interval, the worst breach of a constraint between the nodes, as a multiple of what is allowed."""
    k = kernels(job.definition)
    worst = np.zeros(len(iterate.mesh.degrees))
    if len(k.kinds["path"]):
        for breach in audited(job, iterate.p, k.with_all_states(iterate.states), iterate.controls):
            if breach.by_segment is not None:
                worst = np.maximum(worst, breach.by_segment / breach.scale)
    return worst / (0.7 * job.feasibility)


class _Judge:
    """Turns each pass's estimates, and the history of its costs, into an error and a demand on the next mesh."""

    def __init__(self, job: Job, setting: Setting) -> None:
        self._job, self._setting = job, setting
        self._costs: list[float] = []
        self._sizes: list[int] = []
        self._errors: list[float] = []
        self.check: Replay | None = None

    def see(self, iterate: Iterate, found: Estimate) -> None:
        job = self._job
        self._earlier, self.check = self.check, None
        self.iterate, self.found = iterate, found
        self.scale = max(abs(iterate.cost), 1e-6 * iterate.size, 1e-7 * self._setting.sizes.least_cost)
        self._costs.append(iterate.cost + float(found.defect.sum()))
        self._sizes.append(len(iterate.mesh.times))
        self.overshoot = _overshoot(job, iterate)
        # At a regular optimum the replay's cost is stationary, so a defect harms it only to second order.
        smooth = ((iterate.mesh.shapes == NODAL) | np.equal(*job.box(iterate.p))).all()
        assert iterate.multipliers is not None
        pressure = np.abs(iterate.multipliers.others * self._setting.sizes.constraints)
        self.regular = bool(smooth and pressure[kernels(job.definition).kinds["path"]].sum() < job.tol * self.scale)
        self.regular &= iterate.states.values.shape[2] <= MAX_ADJOINT_STATES
        self._weight = 0.05 if self.regular else 1.0
        defect = max(abs(found.defect.sum()), 0.3 * np.abs(found.defect).sum())
        self.error = float(self._weight * defect + self._loss()) / self.scale
        self._errors.append(self.error)

    def _loss(self) -> float:
        """What a better policy could save. Where H is flat in a control the gap overstates that, and it
        is the effect of the last refinements that tells."""
        loss = 2 * self.found.gap.sum() + self.found.slack.sum()
        changes = np.abs(np.diff(self._costs[-3:]))
        if len(changes):
            loss = min(loss, max(3 * changes[-1], 0.05 * loss))
        if len(changes) == 2:
            thorough = self._sizes[-1] > 4 * self._sizes[-3]
            loss = min(loss, max(5 * changes.max(), 0 if thorough else 1e-4 * loss))
        return float(loss)

    @property
    def futile(self) -> bool:
        """Whether a mesh ten times as fine has left the error where it was, so that its cause lies elsewhere."""
        coarser = [error for size, error in zip(self._sizes, self._errors, strict=True) if 10 * size < self._sizes[-1]]
        return self._sizes[-1] > 3000 and bool(coarser) and self._errors[-1] > 0.5 * coarser[-1]

    @property
    def hope(self) -> float:
        return self._costs[-1] + 3 * self.error * self.scale if self._costs else math.inf

    @property
    def promising(self) -> bool:
        known = self.iterate.multipliers
        still = len(self._costs) > 1 and abs(self._costs[-1] - self._costs[-2]) < 0.1 * self._job.tol * self.scale
        cramped = known is not None and known.cramped and not still
        return self.error <= self._job.tol and self.overshoot.max() <= 1 and not cramped

    def verify(self) -> Outcome:
        job, iterate = self._job, self.iterate
        self.check = check = replay(job, iterate, self.regular)
        mismatch = check.cost - iterate.cost
        mismatch = max(abs(mismatch), abs(mismatch - self.found.defect.sum()))
        loss = self._loss()
        if check.gap is not None:
            # This gap is an upper bound, and a loose one if the open loop is unstable.
            gain = math.inf if self._earlier is None else abs(check.cost - self._earlier.cost)
            loss = min(1.5 * check.gap.sum(), max(3 * gain, loss))
        error = float(self._weight * mismatch + check.bought + loss) / self.scale
        self.error = max(error, 3e-2 * job.tol) if math.isfinite(error) else math.inf
        job.say(
            f"  replay: cost {check.cost:.10g}, error {self.error:.1e}, constraints broken by {check.violation:.1e}"
        )
        good = self.error <= job.tol and check.violation <= job.feasibility
        return Outcome("optimal" if good else "inaccurate", iterate, self.error, check)

    @property
    def costates_unsettled(self) -> bool:
        """Whether the program's costates and the replay's differ at the start, as they do for a tiny seed.

        The cost hardly feels such a costate, so it takes a finer mesh than the cost needs.
        """
        iterate, check = self.iterate, self.check
        assert check is not None and iterate.multipliers is not None
        if check.gap is None or len(iterate.mesh.times) > 300 or iterate.mesh.logs.absent:
            return False
        own = check.costates.values
        return bool(np.abs(own[0, 0] - iterate.multipliers.costates.values[0, 0]).max() > 0.03 * np.abs(own).max())

    def polish(self) -> np.ndarray:
        errors = self.found.total
        return excesses(errors, errors.sum() / 30)

    def demand(self) -> np.ndarray:
        """By what factor each interval's error must fall."""
        job, found, check = self._job, self.found, self.check
        trust = max(self._loss() / (2 * found.gap.sum() + found.slack.sum() + 1e-300), 0.05)
        errors = found._replace(defect=self._weight * found.defect, gap=2 * trust * found.gap).total
        demands = [excesses(errors, job.tol * self.scale), np.where(self.overshoot > 1, self.overshoot**2, 0)]
        if check is not None:
            # The estimates passed but the replay did not, so they miss something: tighten what could matter.
            short = min(max(self.error / job.tol, check.violation / job.feasibility, 1.0), 30)
            demands.append(excesses(found.drift, found.drift.sum() / short))
            if self.error > job.tol:
                demands.append(excesses(errors, errors.sum() / short))
        return np.max(demands, axis=0)


def _shortfall(job: Job, outcome: Outcome) -> float:
    assert outcome.replay is not None
    return max(outcome.error / job.tol, outcome.replay.violation / job.feasibility)


def _passes(job: Job, guess: Iterate, setting: Setting) -> Iterator[Outcome]:
    definition, mesh, judge = job.definition, guess.mesh, _Judge(job, setting)
    best: Outcome | None = None
    stalls = polishes = 0
    for index in range(MAX_PASSES):
        status, iterate = solve_on(job, mesh, guess, setting)
        if status != "solved" and mesh.switches:
            # Moving nodes make the program far from convex. Hold them where they have got to.
            guess = iterate if math.isfinite(iterate.cost) and "Iterations" in status else guess
            mesh = replace(iterate.mesh if guess is iterate else mesh, switches=(), identity=object())
            status, iterate = solve_on(job, mesh, guess, setting)
        if status != "solved" and guess.multipliers is not None:
            status, iterate = solve_on(job, mesh, replace(guess, multipliers=None), setting)
        if status == "solved" and not setting.careful and _negative(job, iterate, setting):
            check_policy(job, iterate)
            status = "negative compartments"
        if status != "solved":
            break
        with np.errstate(all="ignore"):
            judge.see(iterate, estimate(definition, iterate))
        job.say(f"  estimated error {judge.error:.1e}")
        if best is None:
            yield Outcome("rough", iterate, judge.error)
        last = index == MAX_PASSES - 1 or 4 * iterate.states.values.shape[2] * len(mesh.times) > MAX_UNKNOWNS
        last = last or judge.futile
        if judge.promising or last:
            try:
                outcome = judge.verify()
            except EquationError:
                status = "a policy that cannot be replayed"
                break
            stalls += best is not None and _shortfall(job, outcome) > 0.7 * _shortfall(job, best)
            if best is None or outcome.status == "optimal" or _shortfall(job, outcome) < _shortfall(job, best):
                best = outcome
            if outcome.status == "optimal" and not last and polishes < 3 and judge.costates_unsettled:
                polishes += 1
                mesh, guess = refine(definition, iterate, judge.found, judge.polish())
                continue
            if last or best.status == "optimal" or stalls == 3:
                break
        mesh, guess = refine(definition, iterate, judge.found, judge.demand())
    yield best or Outcome(status, iterate, hope=judge.hope)


def descend(job: Job, guess: Iterate, setting: Setting, until: float = -math.inf) -> Outcome:
    """Refine from `guess` until the replay confirms the cost and the constraints, or the error is below `until`."""
    passes = _passes(job, guess, setting)
    return replace(next(passes), rest=passes).advanced(lambda outcome: outcome.error >= until)


def finish_best(outcomes: list[Outcome]) -> list[Outcome]:
    """Go on with each for as long as it could be the best, since rough costs cannot separate close rivals."""
    finished: list[Outcome] = []

    def could_win(outcome: Outcome) -> bool:
        costs = [other.cost for other in finished if other.status == "optimal"]
        least = outcome.cost - 3 * outcome.error * abs(outcome.cost)
        return not costs or (least < min(costs) and not _twin(outcome, finished))

    for outcome in sorted(outcomes, key=lambda outcome: (not outcome.solved, outcome.cost)):
        outcome = outcome.advanced(could_win)
        if outcome.status != "rough":
            finished.append(outcome)
    return sorted(finished, key=merit)


def _twin(outcome: Outcome, others: list[Outcome]) -> bool:
    """Whether it is on its way to one of `others`."""
    mine = outcome.iterate
    u = mine.controls(mine.mesh.times)
    weights = mine.mesh.weights * mine.mesh.widths[mine.mesh.owner] / np.ptp(mine.mesh.edges)
    for other in others:
        apart = weights @ np.abs(other.iterate.controls(mine.mesh.times) - u)
        close = (
            apart <= (0.1 + min(outcome.error, 0.1)) * (weights @ np.abs(u)) + 1e-6 * np.abs(u).max(initial=0)
        ).all()
        if close and other.status == "optimal" and np.allclose(other.iterate.p, mine.p, rtol=1e-3, atol=0):
            return True
    return False


def merit(outcome: Outcome) -> tuple[int, float]:
    """Less is better: the most that a feasible policy may cost, then the least inaccurate of the rest.

    So an unverified answer wins only by being clearly cheaper than every verified one.
    """
    if outcome.status == "optimal":
        return 0, outcome.cost
    if outcome.replay is not None and outcome.replay.violation < 1e-3 and outcome.error < 1e-2:
        return 0, outcome.cost + abs(outcome.cost) * (3 * outcome.error + 1e-2)
    return 1 if outcome.status == "inaccurate" else 2, outcome.error
