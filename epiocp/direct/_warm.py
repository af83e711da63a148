"""A warm start: refinement goes on from the mesh and the multipliers of the same problem with other numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..collocation._discretisation import Course, absent_states
from ..collocation._mesh import Mesh
from ..modeling._definition import Definition
from ..modeling._structure import free_slots
from ._job import Job, Sizes
from .global_search.descent._windows import Window, windows
from .programs._layout import Guess, Layout
from .refinement._outcome import Outcome
from .refinement._refine import refine


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a solution keeps for a later solve. `definition` is the problem as the direct method took it."""

    definition: Definition
    layout: Layout
    guess: Guess
    sizes: Sizes


def resume(job: Job, start: WarmStart) -> Outcome | None:
    """None if `start` is of another problem, or does not lead to a verified optimum."""
    definition = job.definition
    all_windows = windows(definition)
    if start.definition.compiled is not definition.compiled or len(all_windows) > 1:
        return None

    old_p = start.guess.course.p
    p = definition.p.copy()
    for slot, free in zip(free_slots(definition), definition.free.values(), strict=True):
        p[slot] = np.clip(old_p[slot], free.lower, free.upper)
    if _layout_key(start.definition, old_p) != _layout_key(definition, p):
        return None

    layout, guess = _stretched(start, p, all_windows[0], job.options.tol)
    outcome = refine(job, layout, guess, start.sizes, futile=_has_no_feasible_policy)
    if outcome is None or not outcome.verdict.optimal:
        return None
    return outcome


def _has_no_feasible_policy(outcome: Outcome) -> bool:
    """The new numbers may allow none. A finer mesh would not tell, and the search does."""
    return not outcome.iterate.converged and not outcome.verdict.replay.feasible


def _layout_key(definition: Definition, p: np.ndarray) -> list[Any]:
    """What a layout was chosen by. Two problems with the same key can share one."""
    lower, upper = definition.bounds(p)
    is_fixed = lower == upper
    is_gradual = np.isfinite(definition.max_changes)
    holds = [control.hold for control in definition.model.controls.values()]
    phase_starts = definition.schedule.edges(p[-1])[:-1]
    return [*definition.free, *is_fixed, *is_gradual, *holds, *phase_starts, absent_states(definition, p)]


def _stretched(start: WarmStart, p: np.ndarray, window: Window, tol: float) -> tuple[Layout, Guess]:
    """For the numbers `p`, with the last phase stretched to their final time."""
    layout = start.layout
    course = start.guess.course
    multipliers = start.guess.multipliers
    assert multipliers is not None
    old_phases = start.definition.schedule.edges(course.p[-1])
    new_phases = np.append(old_phases[:-1], p[-1])

    def moved(times: np.ndarray) -> np.ndarray:
        if old_phases[-1] == new_phases[-1]:
            return times
        return np.interp(times, old_phases, new_phases)

    new_layout = replace(
        layout,
        mesh=Mesh(moved(layout.mesh.edges), layout.mesh.degree),
        pieces=Mesh(moved(layout.pieces.edges), layout.pieces.degree),
        checks=layout.checks._replace(times=moved(layout.checks.times)),
        switches=moved(layout.switches),
        window=window,
        target=tol,
    )
    states = replace(course.states, edges=moved(course.states.edges))
    controls = replace(course.controls, edges=moved(course.controls.edges))
    checks = multipliers.checks._replace(times=moved(multipliers.checks.times))
    return new_layout, Guess(Course(p, states, controls), start.guess.cost_size, replace(multipliers, checks=checks))
