"""A descent: IPOPT solves the coarse program from one start, and the policy that it ends at is simulated.

If that fails, three remedies follow in turn: straight lines to the targets, the reduced program in place of the full
one, and the simulator's states in place of collocation.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...._errors import EquationError
from ....collocation._discretisation import Course
from ....sensitivity._factors import SingularEquations
from ..._job import Job, Sizes
from ..._remedies import Remedy
from ...programs._layout import Guess, Layout
from ...programs._program import Form, solve
from ...programs._trajectories import MeshOutgrown
from .._settings import COARSE, SEARCHING
from ..screening._candidates import Candidate, simulate, with_transients_resolved
from ._coarse_layout import coarse_layout
from ._coarse_solution import CoarseSolution
from ._forms import descent_forms
from ._straight_lines import has_targets, straight_to_targets
from ._windows import window_at, windows

_SIMULATION_MARGIN = 100  # a program's policy is simulated so many times as accurately as the program aims to be


def _has_converged(solution: CoarseSolution | None) -> bool:
    return solution is not None and solution.converged


class Descender:
    """Descends from one start after another, and keeps what they teach.

    Attributes:
        form: The form of program for the next descent. At first the reduced one, and then the last that was needed.
        effort: The work so far, as `Searching` counts it.
    """

    def __init__(self, job: Job, sizes: Sizes, imposed: np.ndarray) -> None:
        self._job = job
        self._sizes = sizes
        self._imposed = imposed  # by constraint
        self._windows = windows(job.definition)
        self._tried_straight_lines = False
        self._any_solution = False
        self._any_converged = False
        self.form = Form.REDUCED
        self.effort = 0.0

    def descend(
        self, start: Candidate, layout: Layout | None = None, *, beats_incumbent: bool = False
    ) -> CoarseSolution | None:
        """None if it leads to no policy that can be simulated. A `layout` is made for the start, unless it is given.

        A start that `beats_incumbent` is cheaper than every answer so far, so the descent keeps to its valley.
        """
        try:
            start = with_transients_resolved(self._job, start)
        except EquationError:
            return None
        guess = self._guess(start.course, start, beats_incumbent=beats_incumbent)
        solution = self._solve_with_remedies(start, layout or self._layout(guess.course), guess)
        if solution is None:
            return None

        newly_broken = solution.broken & ~self._imposed
        if newly_broken.any():
            # It was only by chance that these held under every simple policy.
            self._imposed = self._imposed | newly_broken
            return self.descend(start, beats_incumbent=beats_incumbent)

        self._any_solution = True
        if solution.converged:
            self._any_converged = True
        return solution

    def _solve_with_remedies(self, start: Candidate, layout: Layout, guess: Guess) -> CoarseSolution | None:
        job = self._job
        self.form, fallback = descent_forms(job, layout, self._sizes, usual=self.form)
        solution = self._attempt(layout, guess, self.form)

        if not _has_converged(solution):
            solution = self._from_straight_lines(start) or solution

        has_no_policy = solution is None or solution.cost == math.inf
        if has_no_policy and fallback is not None and job.tries(Remedy.REDUCED):
            solution = self._attempt(layout, guess, fallback) or solution

        # The search can do without any one start, unless it beats the incumbent or there is nothing else.
        beats_incumbent = guess.beats_incumbent and self.form is Form.REDUCED
        nothing_else = solution is None and not self._any_solution
        if not _has_converged(solution) and (beats_incumbent or nothing_else) and job.tries(Remedy.SIMULATOR):
            self.form = Form.SIMULATED
            with suppress(SingularEquations, EquationError):
                solution = self._solve(layout, guess, Form.SIMULATED)
        return solution

    def _from_straight_lines(self, start: Candidate) -> CoarseSolution | None:
        """None unless it converges. It is tried only once, since it makes little use of the start."""
        if self._tried_straight_lines or self._any_converged or not has_targets(start.definition):
            return None
        if not self._job.tries(Remedy.STRAIGHT_LINES):
            return None
        self._tried_straight_lines = True
        course = straight_to_targets(start, self._sizes.states)
        try:
            solution = self._solve(self._layout(course), self._guess(course, start), Form.FULL)
        except (SingularEquations, EquationError):
            return None
        if not solution.converged:
            return None
        self.form = Form.FULL
        return solution

    def _attempt(self, layout: Layout, guess: Guess, form: Form) -> CoarseSolution | None:
        """None if the program breaks down, which counts as half of the iterations that it was allowed."""
        try:
            return self._solve(layout, guess, form)
        except (MeshOutgrown, SingularEquations, EquationError):
            self._count_effort(layout, COARSE.iterations / 2)
            return None

    def _solve(self, layout: Layout, guess: Guess, form: Form) -> CoarseSolution:
        job = self._job
        if form is Form.FULL and job.definition.held.all():
            # A few more iterations may finish the whole solve, and cost less than to start again.
            layout = replace(layout, target=min(layout.target, job.options.tol))
        iterate = solve(job, layout, guess, self._sizes, form, COARSE.iterations)
        self._count_effort(iterate.layout, iterate.iterations)

        rtol = max(layout.target / _SIMULATION_MARGIN, job.standard(self._sizes).rtol)
        simulated = simulate(job, iterate.course.p, iterate.course.controls, rtol)
        job.show(simulated.cost, error=1.0)  # there is no estimate yet
        feasible = simulated.worst_breach <= 0 and simulated.fault is None
        job.archive.offer(simulated.cost, simulated.policy, simulated.run, feasible=feasible)
        return CoarseSolution(iterate, simulated)

    def _guess(self, course: Course, start: Candidate, *, beats_incumbent: bool = False) -> Guess:
        return Guess(course, start.cost_size or self._sizes.least_cost, beats_incumbent=beats_incumbent)

    def _layout(self, course: Course) -> Layout:
        window = window_at(self._windows, course.p[-1])
        return coarse_layout(self._job.definition, course, self._imposed, window)

    def _count_effort(self, layout: Layout, iterations: float) -> None:
        width = len(self._sizes.states) + len(self._sizes.controls) + SEARCHING.interval_overhead
        self.effort += iterations * len(layout.mesh) * width
