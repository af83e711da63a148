"""The valleys of the cost, as rough descents find them: from the screen's starts, and then from near the best."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ...._errors import EquationError
from ....collocation._spline import pointwise_controls
from ....modeling._structure import free_slots
from ....verification._hamiltonian import concave_controls
from ..._job import Job, Sizes
from ..._remedies import Remedy
from ..._settings import DESCENDING
from ...programs._layout import Iterate, Layout
from ...programs._program import Form
from .._settings import SEARCHING
from ..descent._descent import Descender, Sketch
from ..descent._windows import windows
from ..screening._candidates import Trial, simulate
from ..screening._screen import Screen
from ..screening._starts import further_starts, redundant
from ._chord import on_the_bounds, rounded, with_chords
from ._hops import blurred, rearranged, swapped
from ._window_walk import walk


def same_valley(ours: Iterate, theirs: Iterate) -> bool:
    """Whether their states take all but the same course, to the same window."""
    if ours.layout.window != theirs.layout.window:
        return False
    free = free_slots(ours.lagrangian.transcription.definition)
    if not np.allclose(ours.course.p[free], theirs.course.p[free], rtol=DESCENDING.same_course):
        return False
    mesh = ours.layout.mesh
    x = ours.course.states(mesh.middles)
    distances = mesh.widths @ np.abs(x - theirs.course.states(mesh.middles)) / mesh.widths.sum()
    return bool((distances <= DESCENDING.same_course * np.abs(x).max(axis=0)).all())


def _cheapest(sketches: Iterable[Sketch | None]) -> Sketch | None:
    return min(filter(None, sketches), key=lambda sketch: sketch.cost, default=None)


class Explorer:
    """`sketches` has the end of every descent.

    The cost is `rugged` once two descents have ended apart, or if it is concave in a control. It `chatters` if that
    control may switch at any time: every rounding of it is then a valley of its own, and the chord has shown the best.
    """

    def __init__(self, job: Job, screen: Screen, sizes: Sizes) -> None:
        self._job = job
        self._screen = screen
        self._sizes = sizes
        self._further = further_starts(screen)
        self.descender = Descender(job, sizes, ~redundant(job.definition, screen))
        self._starts: set[Trial] = set()
        self.sketches: list[Sketch] = []
        self.rugged = False
        self.chatters = False

    @property
    def least(self) -> float:
        """The cost of the best descent."""
        return min((sketch.cost for sketch in self.sketches), default=math.inf)

    @property
    def worth_hopping(self) -> bool:
        """Periods and windows make valleys of which a descent gives no sign, so a small plan hops without one."""
        definition = self._job.definition
        divided = definition.held.any() or len(windows(definition)) > 1
        suspected = bool(divided) and self.descender.effort < SEARCHING.slight_effort
        return (self.rugged or suspected) and self.least < math.inf and not self.chatters

    def valleys(self, first: Iterable[Sketch]) -> list[Sketch]:
        """The best sketch of each, the lowest first. Those that are given `first` stand for their own."""
        found = list(first)
        for sketch in sorted(self.sketches, key=lambda sketch: sketch.cost):
            if sketch.cost < math.inf and not any(same_valley(sketch.iterate, other.iterate) for other in found):
                found.append(sketch)
        return sorted(found, key=lambda sketch: sketch.cost)

    def _is_known(self, sketch: Sketch) -> bool:
        """Whether an earlier descent has ended in the same valley, or in one that is as deep."""
        for other in self.sketches:
            level = abs(sketch.cost - other.cost) <= SEARCHING.rugged * other.trial.size
            if other.iterate.converged and (level or same_valley(sketch.iterate, other.iterate)):
                return True
        return False

    def descend(self, start: Trial, layout: Layout | None = None, leading: bool = False) -> bool:
        """Whether it ends in a valley that is known."""
        self._starts.add(start)
        if (sketch := self.descender.descend(start, layout, leading)) is None:
            return False
        known = sketch.iterate.converged and self._is_known(sketch)
        # The full program often fails from a poor start, and that says nothing of the cost.
        telling = sketch.iterate.converged or self.descender.form is not Form.FULL
        if self.sketches and telling and not known:
            self.rugged = True
        best = _cheapest(self.sketches) or sketch
        # One that is only as deep as another may yet be the best, and be pressing on the end of its window.
        overtakes = sketch.cost < best.cost and sketch.iterate.layout.window != best.iterate.layout.window
        self.sketches.append(sketch)
        if len(windows(self._job.definition)) > 1 and (overtakes or not known):
            self.sketches += walk(self._job, sketch, self.descender.descend)
        return known

    def descend_further(self, count: int) -> None:
        """From so many policies that the screen did not have."""
        for start in islice(self._further, count):
            self.descend(start)

    def _hops(self) -> Iterator[Trial]:
        """In turn, a start from anywhere and two that are near the best sketch."""
        random = np.random.default_rng(0)
        for start in self._further:
            yield start
            if not self._job.definition.inputs or self.least == math.inf:
                continue
            for hop in (blurred, swapped):
                p, controls = min(self.sketches, key=lambda sketch: sketch.cost).trial.policy
                with suppress(EquationError):
                    yield simulate(self._job, p, hop(controls, random))

    def wander(self, repeats: int, is_enough: Callable[[], bool] = lambda: False) -> bool:
        """Look for lower valleys, until it `is_enough`. True if so many descents in a row found no new one."""
        known = 0
        idle = 0
        starts = self._hops()
        while known < repeats and idle < SEARCHING.patience:
            if is_enough() or self.descender.effort >= SEARCHING.effort:
                break
            if (start := next(starts, None)) is None:
                break
            before = self.least
            known = known + 1 if self.descend(start) else 0
            lower = self.least < before - SEARCHING.rugged * abs(self.least)
            idle = 0 if lower else idle + 1
        return known == repeats

    def across_chords(self) -> None:
        """If the cost is concave in a control, descend from the optimum of its chord, rounded and as it is.

        A control that may switch at any time may need no rounding. That optimum is then a sketch itself.
        """
        job = self._job
        definition = job.definition
        if (first := _cheapest(self.sketches)) is None:
            return
        lower, upper = definition.bounds(first.trial.p)
        with np.errstate(all="ignore"):
            concave = concave_controls(first.iterate.lagrangian, of_cost=True) & np.isfinite(upper - lower)
        if not concave.any() or not job.tries(Remedy.CHORD):
            return
        self.chatters = bool((concave & pointwise_controls(definition, first.trial.p)).any())
        relaxed = job.derived(with_chords(definition, concave), job.options.tol)
        descender = Descender(relaxed, self._sizes, first.iterate.layout.imposed)
        if (best := _cheapest(map(descender.descend, (first.trial, self._screen.best)))) is None:
            return
        if self.chatters and (sharp := on_the_bounds(job, relaxed, best, self._sizes)) is not None:
            self.sketches.append(sharp)
        p, controls = best.trial.policy
        jumping = concave & np.isinf(definition.max_changes)
        with suppress(EquationError):
            for start in (rounded(definition, controls, jumping), controls):
                self.descend(simulate(job, p, start), best.iterate.layout)
        self.rugged = True

    def across_limits(self) -> None:
        """Descend from the simple policy that undercuts the best sketch most, once its breaches are paid for.

        By weak duality no policy could, if the problem were convex.
        """
        if (best := _cheapest(self.sketches)) is None or not best.iterate.converged:
            return
        screen = self._screen
        costs = screen.charged(best.iterate.multipliers.prices)[screen.order]
        if costs.min() >= best.cost - SEARCHING.rugged * best.trial.size:
            return
        start = screen.trial(screen.order[costs.argmin()])
        if start not in self._starts and self._job.tries(Remedy.UNDERCUT):
            self.descend(start)

    def rearrange(self) -> None:
        """While it helps, descend from the best few rearrangements of the best sketch's periods.

        Once the effort is spent, only those are tried that undercut the sketch as they are.
        """
        while (best := _cheapest(self.sketches)) is not None and (others := rearranged(self._screen, best)) is not None:
            costs = others.charged(best.iterate.multipliers.prices)
            lower = best.cost - DESCENDING.tol * best.trial.size
            bar = math.inf if self.descender.effort < SEARCHING.effort else lower
            for index in np.argsort(costs)[: SEARCHING.rearranged_starts]:
                if costs[index] < bar and self.least >= lower:
                    self.descend(others.trial(index))
            if self.least >= lower:
                break
