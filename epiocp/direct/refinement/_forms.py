"""Which form of the program a pass solves.

A refinement has a preferred form, which is the full one unless that has failed. The size of a layout can overrule it.
"""

from __future__ import annotations

from .._job import Job, Sizes
from .._settings import REFINING, SOLVING
from ..programs._layout import Iterate, Layout
from ..programs._program import Form, reduced_is_far_smaller, reduced_work


def is_cautious(layout: Layout) -> bool:
    """Whether its switches may hardly move, because an earlier pass has diverged."""
    return layout.max_arc_growth <= REFINING.cautious_arc_growth


class FormChoice:
    """The form for each attempt at a pass on one layout."""

    def __init__(self, job: Job, layout: Layout, sizes: Sizes) -> None:
        work = reduced_work(job, layout, sizes)
        self._reduced_is_dear = work > SOLVING.cheap_reduced
        self._reduced_is_too_dear = work > SOLVING.largest_reduced
        self._reduced_is_far_smaller = reduced_is_far_smaller(job, layout, sizes)
        self._is_cautious = is_cautious(layout)

    def at_first(self, preferred: Form) -> Form:
        """Where the reduced form is dear, the full one gets its chance until a pass has diverged."""
        if preferred is Form.REDUCED and self._reduced_is_dear and not self._is_cautious:
            return self._within_size(Form.FULL)
        return self._within_size(preferred)

    def after_divergence(self, diverged: Iterate) -> Form:
        """The reduced form, unless that is dear and would keep only the equations that `diverged` has kept already."""
        if self._reduced_is_dear and diverged.converged:
            return self._within_size(Form.FULL)
        return self._within_size(Form.REDUCED)

    def after_failure(self) -> Form:
        """The simulator's states, once collocation has given no policy."""
        return self._within_size(Form.SIMULATED)

    def _within_size(self, form: Form) -> Form:
        if self._reduced_is_far_smaller and form is not Form.SIMULATED:
            return Form.REDUCED
        if self._reduced_is_too_dear:
            return Form.FULL
        return form
