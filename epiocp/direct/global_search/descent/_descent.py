"""The first stage: from one start, the reduced program in a few dozen held values of each control."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...._errors import EquationError
from ....collocation._mesh import Mesh
from ....collocation._spline import Spline
from ....collocation._transcription import Course
from ....sensitivity._factors import SingularEquations
from ..._job import Job, Sizes
from ..._remedies import Remedy
from ..._settings import DESCENDING, SOLVING
from ...programs._layout import Guess, Iterate, Layout
from ...programs._program import Form, is_narrow, reduced_work, solve
from ...programs._trajectories import MeshOutgrown
from ...refinement._first_mesh import Measure
from ...refinement._imposing import at_nodes, tied_controls
from .._settings import COARSE, SEARCHING
from ..screening._candidates import ROUGH, Trial, resolved, simulate
from ._straight_lines import has_targets, straight_to_targets
from ._windows import ajar, window_of, windows


@dataclass(frozen=True, eq=False)
class Sketch:
    """The end of a descent: the program's answer, and a simulation of its policy. Its mesh may be `fine` already."""

    iterate: Iterate
    trial: Trial
    fine: bool = False

    @property
    def cost(self) -> float:
        """Infinite unless it has converged, or has at least come to a policy that keeps the constraints."""
        feasible = self.priced and self.trial.violation <= ROUGH and self.trial.fault is None
        return self.iterate.cost if self.iterate.converged or feasible else np.inf

    @property
    def broken(self) -> np.ndarray:
        """By constraint."""
        return np.array([breach.relative > ROUGH for breach in self.trial.breaches], dtype=bool)

    @property
    def priced(self) -> bool:
        """Whether the program's cost is that of its policy."""
        return self.is_within(DESCENDING.trusted)

    def is_within(self, share: float) -> bool:
        """Whether the program's cost is as near as this to its simulation's."""
        return abs(self.iterate.cost - self.trial.cost) <= share * self.trial.size


def _layout(job: Job, course: Course, imposed: np.ndarray, window: tuple[float, float]) -> Layout:
    """Half of the cells divide the time, and half the states' e-folds. The mesh is as fine as the states need."""
    definition = job.definition
    end = course.p[-1]
    affordable = COARSE.most_coefficients / max(len(definition.inputs), 1)
    affordable = min(affordable, COARSE.most_states / len(definition.states))
    cells = np.clip(affordable, COARSE.fewest_cells, COARSE.cells)
    folds = Measure(definition, course, COARSE.folds, calm=0)
    folds_in_a_cell = 2 * COARSE.folds * folds.total / cells
    by_cell = Measure(definition, course, folds_in_a_cell or 1, calm=cells / 2)
    brief = COARSE.end_cells * (end - definition.start_time) / cells
    end_cells = [] if definition.held.all() else [definition.start_time + brief, end - brief]
    mesh = by_cell.mesh(COARSE.degree, np.array(end_cells))

    tied = tied_controls(definition, course.p, imposed)
    pieces = mesh
    if len(mesh) > 2 * cells and not (definition.held | tied).any():
        # A cell then spans several short phases.
        firsts = np.unique(np.floor(by_cell(mesh.middles)), return_index=True)[1]
        pieces = Mesh(np.union1d(mesh.edges[firsts], definition.schedule.edges(end)[-2:]), mesh.degree)
    mesh = mesh.split(np.ceil(np.diff(folds(mesh.edges))).astype(int).clip(min=1))
    pieces = mesh if tied.any() else pieces
    orders = np.tile(np.where(tied, mesh.degree, 1), (len(pieces), 1))
    checks = at_nodes(definition, mesh, Spline(definition, pieces, orders), imposed)
    return Layout(mesh, pieces, orders, checks, imposed, window, DESCENDING.tol, ajar=ajar(definition, window))


class Descender:
    """Descends from one start after another. Where only the full program has succeeded, it keeps to that."""

    def __init__(self, job: Job, sizes: Sizes, imposed: np.ndarray) -> None:
        self._job = job
        self._sizes = sizes
        self._imposed = imposed
        self._windows = windows(job.definition)
        self._went_straight = False
        self._succeeded = False
        self._converged = False
        self.effort = 0.0
        self.form = Form.REDUCED

    def refining_form(self, layout: Layout) -> Form:
        """The full program, unless collocation has failed. On the answer's mesh it may yet do, in the reduced one."""
        if self.form is not Form.REPLAYED:
            return Form.FULL
        return Form.REPLAYED if reduced_work(self._job, layout, self._sizes) > SOLVING.cheap_reduced else Form.REDUCED

    def _layout(self, course: Course) -> Layout:
        return _layout(self._job, course, self._imposed, self._windows[window_of(self._windows, course.p[-1])])

    def _spend(self, layout: Layout, iterations: float) -> None:
        width = len(self._sizes.states) + len(self._sizes.controls) + SEARCHING.overhead
        self.effort += iterations * len(layout.mesh) * width

    def _sketch(self, layout: Layout, course: Course, size: float, form: Form, leading: bool = False) -> Sketch:
        job = self._job
        guess = Guess(course, size or self._sizes.least_cost, leading=leading)
        if form is Form.FULL and job.definition.held.all():
            # A few more iterations may finish the whole solve, and cost less than to start again.
            layout = replace(layout, aim=min(layout.aim, job.options.tol))
        iterate = solve(job, layout, guess, self._sizes, form, COARSE.iterations)
        self._spend(iterate.layout, iterate.iterations)
        rtol = max(layout.aim / 100, job.standard(self._sizes).rtol)
        trial = simulate(job, iterate.course.p, iterate.course.controls, rtol)
        job.show(trial.cost, 1.0)
        job.archive.offer(trial.cost, trial.policy, trial.run, trial.violation <= 0 and trial.fault is None)
        return Sketch(iterate, trial)

    def _straight(self, start: Trial) -> Sketch | None:
        """Only once, since it makes little use of the start."""
        if self._went_straight or self._converged or not has_targets(start):
            return None
        if not self._job.tries(Remedy.STRAIGHT_LINES):
            return None
        self._went_straight = True
        course = straight_to_targets(start, self._sizes.states)
        with suppress(SingularEquations, EquationError):
            sketch = self._sketch(self._layout(course), course, start.size, Form.FULL)
            if sketch.iterate.converged:
                self.form = Form.FULL
                return sketch
        return None

    def _collocated(self, start: Trial, layout: Layout, form: Form, leading: bool) -> Sketch | None:
        try:
            return self._sketch(layout, start.course, start.size, form, leading)
        except (MeshOutgrown, SingularEquations, EquationError):
            self._spend(layout, COARSE.iterations / 2)
            return None

    def descend(self, start: Trial, layout: Layout | None = None, leading: bool = False) -> Sketch | None:
        """None if it leads to no policy that can be simulated. A `layout` is made for the start, unless it is given.

        A start that is `leading` is cheaper than every answer so far, so the descent keeps to its valley.
        """
        job = self._job
        try:
            start = resolved(job, start)
        except EquationError:
            return None
        layout = layout or self._layout(start.course)
        work = reduced_work(job, layout, self._sizes)
        dear = work > SOLVING.cheap_reduced and not is_narrow(job, layout, self._sizes)
        if dear:
            self.form = Form.FULL
        sketch = self._collocated(start, layout, self.form, leading)
        if sketch is None or not sketch.iterate.converged:
            sketch = self._straight(start) or sketch
        astray = sketch is None or sketch.cost == np.inf
        if astray and dear and work <= SOLVING.largest_reduced and job.tries(Remedy.REDUCED):
            sketch = self._collocated(start, layout, Form.REDUCED, leading) or sketch
        unfinished = sketch is None or not sketch.iterate.converged
        # The search can do without any one start, but not without one that is leading.
        needed = (leading and self.form is Form.REDUCED) or (sketch is None and not self._succeeded)
        if unfinished and needed and job.tries(Remedy.SIMULATOR):
            self.form = Form.REPLAYED
            with suppress(SingularEquations, EquationError):
                sketch = self._sketch(layout, start.course, start.size, self.form, leading)
        if sketch is not None and (broken := sketch.broken & ~self._imposed).any():
            # That it held under every simple policy was chance.
            self._imposed = self._imposed | broken
            return self.descend(start, leading=leading)
        self._succeeded |= sketch is not None
        self._converged |= sketch is not None and sketch.iterate.converged
        return sketch
