"""A solve that goes on from the mesh and multipliers of the same problem with other numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import free_slots
from ..results._trajectory import Trajectory
from ._job import Job
from ._outcome import Outcome
from ._pass import Setting
from .collocation._mesh import Iterate
from .collocation._scaling import Sizes
from .refinement._adapt import descend
from .search._horizon import windows


class Restart(NamedTuple):
    """What a solution keeps for that. `definition` is the problem as the method took it."""

    definition: Definition
    iterate: Iterate
    sizes: Sizes
    dormant: np.ndarray


def _form(definition: Definition, p: np.ndarray) -> list[Any]:
    """What a mesh's shapes were chosen by."""
    fixed, gradual = np.equal(*definition.control_bounds(p)), np.isfinite(definition.max_changes)
    holds = [control.hold for control in definition.declared_controls.values()]
    return [*definition.free, *fixed, *gradual, *holds, *definition.schedule.edges(p[-1])[:-1]]


def resume(job: Job, guess: Trajectory) -> tuple[Outcome, Sizes] | None:
    """None if `guess` is of another problem, or does not lead to a verified optimum."""
    definition, restart, spans = job.definition, getattr(guess, "_restart", None), windows(job)
    if not isinstance(restart, Restart) or restart.definition.compiled is not definition.compiled or len(spans) > 1:
        return None
    iterate, p, slots = restart.iterate, definition.p.copy(), free_slots(definition)
    p[slots] = [
        np.clip(iterate.p[i], free.lower, free.upper) for i, free in zip(slots, definition.free.values(), strict=True)
    ]
    # Infections that were absent may be present now.
    if _form(restart.definition, iterate.p) != _form(definition, p) or iterate.mesh.logs.absent:
        return None
    job.dormant = restart.dormant
    outcome = descend(job, iterate.at(p), Setting(restart.sizes, (spans[0, 0], spans[0, 1])))
    return (outcome, restart.sizes) if outcome.status == "optimal" else None
