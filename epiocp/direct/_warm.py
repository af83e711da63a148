"""A solve that goes on from the mesh and the multipliers of the same problem with other numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..collocation._mesh import Mesh
from ..collocation._transcription import Course, absent_states
from ..modeling._definition import Definition
from ..modeling._structure import free_slots
from ._job import Job, Sizes
from .global_search.descent._windows import windows
from .programs._layout import Guess, Layout
from .refinement._refine import Outcome, refine


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a solution keeps for that. `definition` is the problem as the direct method took it."""

    definition: Definition
    layout: Layout
    guess: Guess
    sizes: Sizes


def _form(definition: Definition, p: np.ndarray) -> list[Any]:
    """What a layout was chosen by."""
    fixed = np.equal(*definition.bounds(p))
    gradual = np.isfinite(definition.max_changes)
    holds = [control.hold for control in definition.model.controls.values()]
    phases = definition.schedule.edges(p[-1])[:-1]
    return [*definition.free, *fixed, *gradual, *holds, *phases, absent_states(definition, p)]


def _stretched(start: WarmStart, p: np.ndarray, window: tuple[float, float], tol: float) -> tuple[Layout, Guess]:
    """For the numbers `p`, with the last phase stretched to their final time."""
    layout = start.layout
    guess = start.guess
    old = start.definition.schedule.edges(guess.course.p[-1])
    new = np.append(old[:-1], p[-1])

    def moved(times: np.ndarray) -> np.ndarray:
        return times if old[-1] == new[-1] else np.interp(times, old, new)

    assert guess.multipliers is not None
    checks = guess.multipliers.checks
    multipliers = replace(guess.multipliers, checks=checks._replace(times=moved(checks.times)))
    states, controls = (replace(curve, edges=moved(curve.edges)) for curve in guess.course[1:])
    layout = replace(
        layout,
        mesh=Mesh(moved(layout.mesh.edges), layout.mesh.degree),
        pieces=Mesh(moved(layout.pieces.edges), layout.pieces.degree),
        checks=layout.checks._replace(times=moved(layout.checks.times)),
        switches=moved(layout.switches),
        window=window,
        aim=tol,
    )
    return layout, Guess(Course(p, states, controls), guess.size, multipliers)


def resume(job: Job, start: WarmStart) -> Outcome | None:
    """None if `start` is of another problem, or does not lead to a verified optimum."""
    definition = job.definition
    spans = windows(definition)
    if start.definition.compiled is not definition.compiled or len(spans) > 1:
        return None
    p = definition.p.copy()
    earlier = start.guess.course.p
    for slot, free in zip(free_slots(definition), definition.free.values(), strict=True):
        p[slot] = np.clip(earlier[slot], free.lower, free.upper)
    if _form(start.definition, earlier) != _form(definition, p):
        return None
    outcome = refine(job, *_stretched(start, p, spans[0], job.options.tol), start.sizes)
    return outcome if outcome is not None and outcome.verdict.optimal else None
