"""The choice between the reduced program, in the decisions alone, and the full one, in the states too.

The reduced program is the safer, since each of its iterates is a trajectory. But its derivatives are dense.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._job import Job, Sizes
from ..._settings import SOLVING
from ...programs._layout import Layout
from ...programs._program import Form, reduced_is_far_smaller, reduced_work


class DescentForms(NamedTuple):
    first: Form
    fallback: Form | None  # if the first comes to no policy


def descent_forms(job: Job, layout: Layout, sizes: Sizes, usual: Form) -> DescentForms:
    """`usual` is the form that the descents so far have settled on. At first it is the reduced one."""
    work = reduced_work(job, layout, sizes)
    if work <= SOLVING.cheap_reduced or reduced_is_far_smaller(job, layout, sizes):
        return DescentForms(usual, fallback=None)
    if work <= SOLVING.largest_reduced:
        return DescentForms(Form.FULL, fallback=Form.REDUCED)
    return DescentForms(Form.FULL, fallback=None)


def refinement_form(job: Job, layout: Layout, sizes: Sizes, of_descents: Form) -> Form:
    """The full program, unless the descents needed the simulator's states.

    Even then, collocation may do on the answer's own mesh, in the reduced program if that is cheap.
    """
    if of_descents is not Form.SIMULATED:
        return Form.FULL
    if reduced_work(job, layout, sizes) <= SOLVING.cheap_reduced:
        return Form.REDUCED
    return Form.SIMULATED
