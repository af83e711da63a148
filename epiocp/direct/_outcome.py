"""Where a descent stands, and how several are compared."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..verification._verdict import Verdict
from ._job import Job
from .collocation._mesh import Iterate

_DOUBT = 3  # times its estimated error, by which a rough cost may be out
_CLEARLY = 1e-2  # an unverified answer must be cheaper by this share to beat a verified one
_ALIKE = 0.1  # policies that differ by less than this share, on average, are taken to be in one valley


@dataclass(frozen=True, eq=False)
class Outcome:
    """`status` is "optimal", "inaccurate", "rough" (it can go on), or why it failed."""

    status: str
    iterate: Iterate
    error: float = math.inf
    verdict: Verdict | None = None
    hope: float = math.inf  # for a descent that failed, a cost that it had all but reached
    rest: Iterator[Outcome] = field(default_factory=lambda: iter(()))

    @staticmethod
    def of(iterate: Iterate, verdict: Verdict) -> Outcome:
        return Outcome("optimal" if verdict.optimal else "inaccurate", iterate, verdict.error, verdict)

    @property
    def cost(self) -> float:
        return self.iterate.cost if self.verdict is None else self.verdict.cost

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "inaccurate", "rough")

    @property
    def least(self) -> float:
        """The least that it may come to cost."""
        return self.cost - _DOUBT * self.error * abs(self.cost)

    def advanced(self, worthwhile: Callable[[Outcome], bool]) -> Outcome:
        """Go on, pass by pass, to the end or for as long as that is `worthwhile`."""
        outcome = self
        while outcome.status == "rough" and worthwhile(outcome):
            outcome = replace(next(self.rest), rest=self.rest)
        return outcome


def shortfall(job: Job, outcome: Outcome) -> float:
    """By what factor a verdict misses what is asked."""
    assert outcome.verdict is not None
    return max(outcome.error / job.tol, outcome.verdict.violation / job.feasibility)


def merit(outcome: Outcome) -> tuple[int, float]:
    """Less is better: the most that a feasible policy may cost, then the least inaccurate of the rest."""
    if outcome.status == "optimal":
        return 0, outcome.cost
    if outcome.verdict is not None and outcome.verdict.violation < 1e-3 and outcome.error < _CLEARLY:
        return 0, outcome.cost + abs(outcome.cost) * (_DOUBT * outcome.error + _CLEARLY)
    return 1 if outcome.status == "inaccurate" else 2, outcome.error


def twins(outcome: Outcome, other: Outcome) -> bool:
    """Whether `outcome` is on its way to `other`: its policy, or else the course of its states, is all but the same."""
    mine, theirs = outcome.iterate, other.iterate
    weights = mine.mesh.weights * mine.mesh.widths[mine.mesh.owner]

    def alike(one: np.ndarray, another: np.ndarray, share: float) -> bool:
        return bool(
            (
                weights @ np.abs(one - another)
                <= share * (weights @ np.abs(one)) + 1e-6 * weights.sum() * np.abs(one).max(axis=0)
            ).all()
        )

    times, allowed = mine.mesh.times, _ALIKE + min(outcome.error, _ALIKE)
    same = alike(mine.controls(times), theirs.controls(times), allowed) or alike(
        mine.states(times), theirs.states(times), allowed / 4
    )
    return same and np.allclose(theirs.p, mine.p, rtol=1e-3 + min(outcome.error, _ALIKE), atol=0)


def finish_best(outcomes: list[Outcome], hopeless: float = math.inf) -> list[Outcome]:
    """Go on with each for as long as it could be the best, since rough costs cannot separate close rivals.

    Returns those that ended, the best first, and then those that were left rough in valleys of their own.
    One that must cost more than `hopeless` is not followed.
    """
    finished: list[Outcome] = []
    left: list[Outcome] = []

    def is_twin(outcome: Outcome) -> bool:
        return any(twins(outcome, other) for other in finished + left if other.status in ("optimal", "rough"))

    def could_win(outcome: Outcome) -> bool:
        costs = [other.cost for other in finished if other.status == "optimal"]
        if not costs:
            return outcome.least < hopeless
        return outcome.least < min(costs) and not is_twin(outcome)

    # A cost that is very rough is no promise.
    for outcome in sorted(outcomes, key=lambda outcome: (not outcome.solved, 2 * outcome.cost - outcome.least)):
        outcome = outcome.advanced(could_win)
        if outcome.status != "rough":
            finished.append(outcome)
        elif not is_twin(outcome):
            left.append(outcome)
    if not finished:
        finished = [Outcome("a valley that a simple policy beats", left.pop(0).iterate)]
    return sorted(finished, key=merit) + left
