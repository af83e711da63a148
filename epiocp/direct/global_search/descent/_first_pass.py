"""From a coarse solution to the first pass of its refinement.

Most have only steps for controls, and get a new mesh of a high degree. That is expensive with many states. It is also
needless if the controls already have the form that the answer's will.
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
from ..screening._candidates import with_transients_resolved
from ._coarse_solution import CoarseSolution


class FirstPass(NamedTuple):
    layout: Layout
    guess: Guess
    solved: Iterate | None = None  # its program's answer, if the descent has already found that


def _is_nearly_done(coarse: CoarseSolution, standard: Standard) -> bool:
    """Whether every control is held, the program was solved to `tol`, and its mesh all but follows the states.

    A cap on the states that is exceeded between the nodes shows that it does not.
    """
    definition = coarse.simulated.definition
    if not definition.held.all() or coarse.iterate.layout.target > standard.tol:
        return False
    form = structure(definition)
    caps = form.kinds["path"][form.path_uncontrolled]
    keeps_caps = all(coarse.simulated.breaches[place].relative <= standard.feasibility for place in caps)
    return keeps_caps and coarse.matches_simulation(REFINING.nearly_exact * standard.tol)


def _is_done(coarse: CoarseSolution, standard: Standard) -> bool:
    """Whether it can be judged as it is."""
    is_exact = coarse.matches_simulation(REFINING.exact * standard.tol)
    is_feasible = coarse.simulated.worst_breach <= standard.feasibility
    return is_exact and is_feasible and coarse.converged and _is_nearly_done(coarse, standard)


def first_pass(job: Job, coarse: CoarseSolution, sizes: Sizes) -> FirstPass:
    iterate = coarse.iterate
    standard = job.standard(sizes)
    if coarse.has_fine_mesh:
        return FirstPass(iterate.layout, iterate.guess)

    # The descent's own program is the first pass. Its policy will be projected on to any shared limit.
    if shared_limits(job.definition).any() or _is_done(coarse, standard):
        layout = replace(
            iterate.layout, target=standard.tol, final_time_margin=0.0, max_arc_growth=REFINING.max_arc_growth
        )
        return FirstPass(layout, iterate.guess, solved=replace(iterate, layout=layout))

    if _is_nearly_done(coarse, standard):
        mesh = iterate.layout.mesh
        layout, guess = layout_on(job, iterate, Mesh(mesh.edges, mesh.degree + 1), sizes)
        return FirstPass(layout, guess)

    resolved = with_transients_resolved(job, coarse.simulated)
    transient_edges = np.setdiff1d(resolved.run.states.edges, coarse.simulated.run.states.edges)
    layout, guess = first_layout(job, iterate, transient_edges, sizes)
    return FirstPass(layout, guess)
