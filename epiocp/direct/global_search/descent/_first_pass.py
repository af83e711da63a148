"""From a sketch to the first pass of its refinement.

Most sketches have only steps for controls, and get a new mesh of a high degree. That is dear with many states. It is
also needless if the sketch's controls already have the form that the answer's will.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....collocation._mesh import Mesh
from ....modeling._structure import structure
from ....verification._replay import Standard
from ..._job import Job, Sizes
from ..._settings import REFINING
from ...programs._layout import Guess, Iterate, Layout, shared_limits
from ...refinement._remesh import first_layout, layout_on
from ..screening._candidates import resolved
from ._descent import Sketch


class FirstPass(NamedTuple):
    """Its program may be `solved` already."""

    layout: Layout
    guess: Guess
    solved: Iterate | None = None


def _is_nearly_done(sketch: Sketch, standard: Standard) -> bool:
    """Whether every control is held, the program was solved to `tol`, and its mesh all but follows the states.

    A cap on the states that is passed between the nodes shows that it does not.
    """
    definition = sketch.trial.definition
    form = structure(definition)
    caps = form.kinds["path"][form.path_uncontrolled]
    kept = all(sketch.trial.breaches[index].relative <= standard.feasibility for index in caps)
    aimed = definition.held.all() and sketch.iterate.layout.aim <= standard.tol
    return bool(aimed and kept and sketch.is_within(REFINING.nearly_exact * standard.tol))


def _is_done(sketch: Sketch, standard: Standard) -> bool:
    exact = sketch.is_within(REFINING.exact * standard.tol) and sketch.trial.violation <= standard.feasibility
    return exact and sketch.iterate.converged and _is_nearly_done(sketch, standard)


def first_pass(job: Job, sketch: Sketch, sizes: Sizes) -> FirstPass:
    iterate = sketch.iterate
    standard = job.standard(sizes)
    if sketch.fine:
        return FirstPass(iterate.layout, iterate.guess)
    if shared_limits(job.definition).any() or _is_done(sketch, standard):
        layout = replace(iterate.layout, aim=standard.tol, ajar=0.0, stretch=REFINING.stretch)
        return FirstPass(layout, iterate.guess, replace(iterate, layout=layout))
    if _is_nearly_done(sketch, standard):
        mesh = iterate.layout.mesh
        return FirstPass(*layout_on(job, iterate, Mesh(mesh.edges, mesh.degree + 1), sizes))
    segments = np.setdiff1d(resolved(job, sketch.trial).run.states.edges, sketch.trial.run.states.edges)
    return FirstPass(*first_layout(job, iterate, segments, sizes))
