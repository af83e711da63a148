"""Adaptive steps: optimise, estimate the error, and cut the steps that cause it, until the answer is good enough.

Each round:

1. Makes the steps stable, and optimises on them.
2. Estimates the error from a sweep on half steps, and the number of parts that each step needs.
3. Asks for the verdict, if the estimate is below half of `tol`. An accepted policy is the answer.
4. Allows each step less error, if the steps were within their allowance and that was not enough.
5. Cuts the steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling._definition import Definition
from ._extremal import Extremal, NotConverged, pointwise_minimum, with_error_estimate
from ._progress import Progress
from ._reasons import why_not_converged
from ._settings import REFINING
from ._stability import can_be_cut, most_steps, stable_sweep
from ._verdict import judged
from .descent._multipliers import UnreachableConstraint, optimise_on_grid
from .passes._grid import NODE_COUNT, SweepIterate
from .passes._local_errors import local_errors
from .passes._sweep import PontryaginSweep


def converge(
    definition: Definition, iterate: SweepIterate, tol: float, progress: Progress, *, verify: bool = True
) -> Extremal:
    """The extremal that `iterate` leads to. Without `verify` there is no verdict, and the error is the estimate."""
    step_tol = REFINING.step_tol * tol
    refusals = 0
    extremal = None
    earlier: list[Extremal] = []
    for round_number in range(REFINING.rounds):
        round_tol = max(tol, REFINING.first_tol) if round_number == 0 else tol
        sweep = stable_sweep(definition, iterate, progress)
        optimised = _optimised(sweep, round_tol, tol, progress)
        if optimised is None:
            iterate = sweep.iterate.split(2)
            continue
        sweep = optimised
        if sweep.needs_cutting:
            iterate = sweep.iterate
            continue

        extremal = with_error_estimate(sweep, progress)
        needs = _parts_needed(extremal, step_tol)
        stalled = _has_stalled(extremal, earlier, tol)
        is_sketch = round_tol != tol
        steps_suffice = not is_sketch and needs.max() < REFINING.enough
        ready = extremal.error <= tol / 2 and (steps_suffice or round_number >= REFINING.patient_rounds)

        if ready:
            if not verify:
                return extremal
            if round_number < REFINING.costate_rounds and _costates_need_halving(extremal, tol):
                iterate = _at_lowest_minimum(extremal, tol).split(2)
                continue
            extremal = judged(extremal, tol, progress)
            if extremal.doubt is None:
                return extremal
            refusals += 1
        if ready or steps_suffice:
            step_tol = step_tol / REFINING.tightening
            needs = needs * REFINING.tightening ** (1 / REFINING.order)

        parts = np.clip(np.ceil(needs), 1, REFINING.most_parts).astype(int)
        if stalled or refusals > REFINING.most_refusals or parts.sum() > most_steps(definition) or progress.exhausted:
            break
        earlier.append(extremal)
        iterate = _at_lowest_minimum(extremal, tol).split(parts)

    if extremal is None:
        raise NotConverged(why_not_converged(sweep, np.inf, progress.iterations))
    if not _is_worth_reporting(extremal, tol):
        raise NotConverged(why_not_converged(extremal.halved, extremal.error, progress.iterations))
    return judged(extremal, tol, progress) if verify else extremal


def _optimised(sweep: PontryaginSweep, round_tol: float, tol: float, progress: Progress) -> PontryaginSweep | None:
    """None if a constraint is missed so narrowly that the steps may be at fault, and they can still be halved."""
    goal = REFINING.residual_goal * round_tol
    constraint_tol = REFINING.constraint_tol * round_tol
    try:
        return optimise_on_grid(sweep, goal, constraint_tol, progress)
    except UnreachableConstraint as failure:
        if _is_real_miss(failure.sweep, tol) or 2 * sweep.grid.step_count > most_steps(sweep.definition):
            raise
        return None


def _is_real_miss(sweep: PontryaginSweep, tol: float) -> bool:
    halved = PontryaginSweep(sweep.definition, sweep.iterate.split(2))
    uncertainty = REFINING.real_miss * np.abs(halved.excess - sweep.excess) + tol * sweep.excess_scales
    return bool((np.abs(sweep.misses) > uncertainty).any())


def _parts_needed(extremal: Extremal, step_tol: float) -> np.ndarray:
    """By step, into how many parts it should be cut for its error to be `step_tol`. These are not whole numbers."""
    sweep = extremal.sweep
    errors = local_errors(sweep, extremal.halved, extremal.scale)
    for_integration = (errors / step_tol) ** (1 / REFINING.order)

    # At a corner of a control, H - min H falls as the square of the step's length.
    worst_gap = extremal.gaps.reshape(-1, 2 * NODE_COUNT).max(axis=1)
    for_controls = (worst_gap * sweep.grid.span / (REFINING.gap_allowance * step_tol)) ** (1 / 2)
    is_negligible = worst_gap * sweep.grid.widths <= REFINING.negligible_gap * step_tol
    for_controls[is_negligible] = 0.0

    needs = np.nan_to_num(np.maximum(for_integration, for_controls))
    return np.where(can_be_cut(sweep), needs, 0)


def _costates_need_halving(extremal: Extremal, tol: float) -> bool:
    """The costate of a tiny seed of infection can be far out while the cost is right."""
    sweep = extremal.sweep
    if sweep.grid.step_count >= most_steps(sweep.definition) / REFINING.costate_room:
        return False
    coarse = sweep.backward.costates
    fine = extremal.halved.backward.costates
    change = np.abs(coarse[:, 0] - fine[::2, 0]).max() / (np.abs(fine).max() or 1.0)
    return change > tol**0.5 / REFINING.costate_margin


def _has_stalled(extremal: Extremal, earlier: list[Extremal], tol: float) -> bool:
    """At a corner of the equations, or with unstable ones, far more steps bring no more accuracy."""
    steps = extremal.sweep.grid.step_count
    if steps <= REFINING.stall_steps:
        return False
    far_coarser = [old for old in earlier if REFINING.stall_growth * old.sweep.grid.step_count <= steps]
    error_then = min((old.error for old in far_coarser), default=np.inf)
    return extremal.error > max(tol, REFINING.stall_gain * error_then)


def _is_worth_reporting(extremal: Extremal, tol: float) -> bool:
    """Whether a policy that refinement has given up on is at least near an extremal."""
    converged = extremal.residual <= max(tol, REFINING.rounding_residual)
    return converged and extremal.error <= max(REFINING.inaccurate * tol, REFINING.least_inaccurate)


def _at_lowest_minimum(extremal: Extremal, tol: float) -> SweepIterate:
    """Where H has a lower minimum than the one that the descent found, move the controls there if the merit falls.

    They move at every node first, and then only at those with ever larger gaps.
    """
    sweep = extremal.sweep
    iterate = sweep.iterate
    is_control = sweep.definition.is_control
    if sweep.hamiltonian.closed_form and (sweep.backward.slopes.curvature[:, is_control] >= 0).all():
        return iterate  # H is convex, so it has only one minimum
    minimiser, gaps = pointwise_minimum(sweep)
    worthwhile = sweep.grid.weights @ gaps > REFINING.worth_jumping * tol * extremal.scale
    if not (worthwhile and np.isfinite(minimiser).all()):
        return iterate
    for share in REFINING.jump_shares:
        jumps = (gaps > share * gaps.max())[:, None] & is_control
        u = np.where(jumps, minimiser, iterate.u.reshape(minimiser.shape))
        moved = replace(iterate, u=u.reshape(iterate.u.shape))
        trial = PontryaginSweep(sweep.definition, moved)
        if trial.merit < sweep.merit and trial.is_trusted:
            return moved
    return iterate
