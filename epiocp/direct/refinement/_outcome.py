"""The result of one pass, and the measures by which passes are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...verification._replay import Replay, gross_cost
from ...verification._verdict import Verdict
from .._job import Sizes
from .._settings import DESCENDING, REFINING
from ..programs._layout import Iterate


def cost_mismatch(iterate: Iterate, replay: Replay) -> float:
    """The share by which the program's cost is not that of its policy, replayed."""
    size = max(gross_cost(replay.cost, replay.run), replay.scale)
    return abs(iterate.cost - replay.cost) / size


@dataclass(frozen=True, eq=False)
class Outcome:
    """An iterate, and the verdict on the policy that was made of it."""

    iterate: Iterate
    verdict: Verdict
    sizes: Sizes

    @property
    def mismatch(self) -> float:
        return cost_mismatch(self.iterate, self.verdict.replay)

    @property
    def shortfall(self) -> float:
        """By what factor it misses what is asked. Where the verdict has no error to give, the mismatch stands in."""
        if self.verdict.evidence is not None:
            return self.verdict.shortfall
        replay = self.verdict.replay
        return max(self.mismatch / replay.standard.tol, replay.violation)

    @property
    def breaks_constraints(self) -> bool:
        """A strict constraint does not count. It is the cap on a peak, and to exceed it only adds to the cost."""
        replay = self.verdict.replay
        is_strict = np.array([breach.name in replay.standard.strict for breach in replay.breaches], dtype=bool)
        is_broken = replay.violations > 1
        return bool(replay.abrupt or (is_broken & ~is_strict).any())

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: (0, its cost) if it keeps the constraints, and (1, its shortfall) otherwise."""
        if self.breaks_constraints:
            return 1, self.shortfall
        replay = self.verdict.replay
        exceeded_caps = replay.violations > 1
        excess = np.array([breach.excess for breach in replay.breaches])
        surcharge = self.iterate.multipliers.prices[exceeded_caps] @ excess[exceeded_caps]
        return 0, replay.cost + float(surcharge)


def has_diverged(outcome: Outcome, previous: Outcome | None) -> bool:
    """Whether the optimiser has exploited the errors of its mesh, or left the equations behind altogether."""
    if outcome.verdict.optimal:
        return False
    replay = outcome.verdict.replay
    converged = outcome.iterate.converged

    # A program that has converged may break a constraint by as much as its whole scale.
    max_breach = 1 if converged else REFINING.diverged_breach
    if any(breach.relative > max_breach for breach in replay.breaches):
        return True

    if previous is not None and previous.verdict.evidence is not None and outcome.shortfall > previous.shortfall:
        # A finer mesh has done worse. The mismatch explains that only if it is more than the error was before.
        return outcome.mismatch > max(previous.verdict.error, REFINING.harmless_mismatch * replay.standard.tol)

    max_mismatch = REFINING.diverged_mismatch if converged else DESCENDING.max_mismatch
    return not outcome.mismatch <= max_mismatch  # true of NaN too
