"""The layout and the guess of each pass: of the first from a descent, and of any other from the pass before."""

from __future__ import annotations

import numpy as np

from ...collocation._mesh import Mesh
from ...modeling._definition import Definition
from ...simulation._piecewise import Piecewise
from .._job import Job, Sizes
from .._settings import DESCENDING, REFINING
from ..programs._layout import Guess, Iterate, Layout
from ._assembly import LayoutPlan, assemble
from ._estimate import locate_errors
from ._first_mesh import MonitorFunction
from ._marking import refined_pieces, state_cuts
from ._outcome import Outcome
from ._path_checks import carried_checks, carried_checks_after_stall
from ._switches import sharpened_controls, should_freeze_switches, switch_times, switching_controls


def first_layout(job: Job, iterate: Iterate, segments: np.ndarray, sizes: Sizes) -> tuple[Layout, Guess]:
    """After a descent. `segments` are the edges that a simulation of it needed, beside those of its cells."""
    definition = job.definition
    switching = switching_controls(definition, iterate)
    controls = sharpened_controls(definition, iterate, switching)

    uniform_intervals = REFINING.switching_intervals if switching.any() else REFINING.uniform_intervals
    with np.errstate(all="ignore"):
        # By interval and state: the change in it that would move the cost by as much as a descent's own error.
        costates = np.abs(iterate.lagrangian.costates).min(axis=1, keepdims=True)
        significant = DESCENDING.max_mismatch * iterate.cost_size / costates
    monitor = MonitorFunction(definition, iterate.course, REFINING.e_folds, uniform_intervals, significant)
    pieces = monitor.mesh(REFINING.degree, switch_times(definition, controls, REFINING.degree, switching))

    plan = LayoutPlan(
        pieces=pieces,
        controls=controls,
        target=job.options.tol,
        imposed=iterate.layout.imposed,
        carried=carried_checks(definition, iterate),
        state_cuts=segments,
    )
    return assemble(definition, iterate, plan, sizes)


def layout_on(job: Job, iterate: Iterate, mesh: Mesh, sizes: Sizes) -> tuple[Layout, Guess]:
    """After a descent too, on a mesh that is known to suit it."""
    plan = LayoutPlan(
        pieces=mesh,
        controls=iterate.course.controls,
        target=job.options.tol,
        imposed=iterate.layout.imposed,
        carried=carried_checks(job.definition, iterate),
    )
    return assemble(job.definition, iterate, plan, sizes)


def next_layout(job: Job, outcome: Outcome, previous: Outcome | None, sizes: Sizes) -> tuple[Layout, Guess]:
    """After the pass that gave `outcome`: locate its error, choose a target, and cut where the error exceeds that.

    Raises `SingularEquations` if the error cannot be located.
    """
    definition = job.definition
    iterate = outcome.iterate
    verdict = outcome.verdict
    stalled = previous is not None and outcome.shortfall > REFINING.progress_ratio * previous.shortfall

    with np.errstate(all="ignore"):
        errors = locate_errors(iterate, verdict, stalled=stalled)
    control_error = errors.controls.sum() / verdict.replay.scale
    target = _next_target(outcome, control_error, _next_reduction(outcome, previous))
    if _needs_tighter_target(outcome, target, stalled=stalled):
        target /= REFINING.target_tightening

    pieces, marked_times = refined_pieces(outcome, errors, target)
    if stalled:
        controls = _guess_after_stall(definition, outcome)
        carried = carried_checks_after_stall(definition, outcome, sizes)
    else:
        controls = _sharpened_guess(definition, iterate)
        carried = carried_checks(definition, iterate)
    plan = LayoutPlan(
        pieces=pieces,
        controls=controls,
        target=target,
        imposed=iterate.layout.imposed | (verdict.replay.violations > 1),
        carried=carried,
        state_cuts=state_cuts(outcome, errors, target, stalled=stalled),
        marked_times=marked_times,
        freezes_switches=should_freeze_switches(iterate, verdict),
    )
    return assemble(definition, iterate, plan, sizes)


def _next_reduction(outcome: Outcome, previous: Outcome | None) -> float:
    """The factor by which the next pass should reduce the error.

    Where a pass has gained little, the error lies in a few places, and cutting many intervals would be waste.
    """
    achieved = np.inf if previous is None else previous.shortfall / outcome.shortfall
    return float(np.clip(REFINING.reduction_growth * achieved, REFINING.min_reduction, REFINING.max_reduction))


def _next_target(outcome: Outcome, control_error: float, reduction: float) -> float:
    """The relative error that the next mesh is made for. It need not be below `tol`, unless the last one was."""
    floor = min(outcome.verdict.replay.standard.tol, outcome.iterate.layout.target)
    return max(floor, min(control_error, 1) / reduction)


def _needs_tighter_target(outcome: Outcome, target: float, *, stalled: bool) -> bool:
    """Whether a `target` of `tol` or less has not been enough.

    A program's regularisation and its accuracy are in proportion to its target. What it so allows itself may be just
    the error that the verdict finds, and no finer mesh would remove that.
    """
    verdict = outcome.verdict
    tol = verdict.replay.standard.tol
    if verdict.optimal or target > tol:
        return False
    narrowly_missed = outcome.iterate.layout.target == tol and verdict.error < REFINING.near_tol * tol
    return stalled or narrowly_missed


def _sharpened_guess(definition: Definition, iterate: Iterate) -> Piecewise:
    return sharpened_controls(definition, iterate, switching_controls(definition, iterate))


def _guess_after_stall(definition: Definition, outcome: Outcome) -> Piecewise:
    """The verdict's own step, if it has one on the same horizon. That has the arcs that the program has missed."""
    refutation = outcome.verdict.refutation
    if refutation is not None and "final_time" not in definition.free:
        return refutation.controls
    return _sharpened_guess(definition, outcome.iterate)
