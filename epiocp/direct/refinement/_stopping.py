"""Which pass of a refinement is the best so far, and when there should be no more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._job import Job, Sizes
from .._settings import REFINING
from ..programs._layout import Layout
from ._curves import polished_controls
from ._outcome import Outcome, has_diverged
from ._switches import has_unresolved_switch


@dataclass(frozen=True, eq=False)
class PassHistory:
    """What the passes so far have come to."""

    best: Outcome | None = None
    latest: Outcome | None = None
    passes: int = 0
    least_shortfall: float = np.inf  # in the present valley
    stalls: int = 0  # the passes in a row that have not cut that

    def after(self, outcome: Outcome) -> PassHistory:
        least_shortfall = self.least_shortfall
        if self.best is not None and _is_in_another_valley(outcome, self.best):
            least_shortfall = np.inf
        # Once a pass has met what is asked, further ones are only for the shape, and each counts as a stall.
        progressed = least_shortfall > 1 and outcome.shortfall < REFINING.progress_ratio * least_shortfall
        return PassHistory(
            best=_better(outcome, self.best),
            latest=outcome,
            passes=self.passes + 1,
            least_shortfall=min(least_shortfall, outcome.shortfall),
            stalls=0 if progressed else self.stalls + 1,
        )

    @property
    def is_verified(self) -> bool:
        return self.best is not None and self.best.verdict.optimal

    @property
    def is_exhausted(self) -> bool:
        return self.stalls == REFINING.max_stalls or self.passes == REFINING.max_passes


def _better(outcome: Outcome, best: Outcome | None) -> Outcome:
    """The latest that is verified, or else the one of the lower rank."""
    if best is None or outcome.verdict.optimal:
        return outcome
    if not best.verdict.optimal and outcome.rank < best.rank:
        return outcome
    return best


def _is_in_another_valley(outcome: Outcome, best: Outcome) -> bool:
    """Whether it is cheaper than the verdict on `best` thought possible."""
    verdict = best.verdict
    if not (verdict.replay.feasible and outcome.verdict.replay.feasible):
        return False
    saving = verdict.cost - outcome.verdict.cost
    return saving > verdict.error * verdict.replay.scale


def is_too_large(layout: Layout, sizes: Sizes) -> bool:
    unknowns_per_point = len(sizes.states) + len(sizes.controls)
    return layout.mesh.times.size * unknowns_per_point > REFINING.max_unknowns


def has_visible_error(job: Job, outcome: Outcome) -> bool:
    """Whether a figure of its controls would be visibly wrong, however little the cost feels that."""
    return has_unresolved_switch(job.definition, outcome.iterate) or polished_controls(outcome.verdict) is not None


def is_hopeless(outcome: Outcome, previous: Outcome | None) -> bool:
    """Whether a finer mesh, made from this pass, would be of no use."""
    return _has_collapsed(outcome, previous) or _chatters_endlessly(outcome, previous)


def _has_collapsed(outcome: Outcome, previous: Outcome | None) -> bool:
    """Whether it has diverged, and is far worse than the pass before."""
    if previous is None:
        return False
    return outcome.shortfall > REFINING.max_setback * previous.shortfall and has_diverged(outcome, previous)


def _chatters_endlessly(outcome: Outcome, previous: Outcome | None) -> bool:
    """Whether ever faster switching would be cheaper still, so that no mesh is fine enough."""
    if not outcome.verdict.chatters or outcome.breaks_constraints:
        return False
    if outcome.mismatch <= outcome.verdict.replay.standard.tol:
        return True
    # On a mesh that is too coarse, a control that is only misplaced seems to gain by switching. So look twice.
    return previous is not None and previous.verdict.chatters
