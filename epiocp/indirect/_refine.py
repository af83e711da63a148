"""Shorter steps until the answer is verified: a sweep with half steps says when to ask for the verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._errors import SolveError
from .._message import Message, Time
from ..collocation._checks import Multipliers
from ..modeling._definition import Definition
from ..results._trajectory_data import TrajectoryData, simulate
from ..simulation._faults import check_sign
from ..verification._replay import Policy, Standard
from ..verification._verdict import judge
from ._descent import Progress, Unknowns, Unreachable, settle
from ._grid import Iterate
from ._lags import longest_step
from ._passes import ROUGH, Sweep
from ._reasons import why_false_extremal, why_unsettled

_MOST_STEPS = 20_000
_VALLEY = 100


@dataclass(frozen=True, eq=False)
class Extremal:
    """The converged sweep `source`, and the same policy swept on half steps.

    `residual` is what the cost could still fall, and like `error` it is relative to `scale`. Once it is
    judged it has a `trajectory`, its `error` is the verdict's, and `doubt` is why the verdict refused it.
    """

    source: Sweep
    sweep: Sweep
    scale: float
    residual: float
    error: float
    trajectory: TrajectoryData | None = None
    doubt: Message | None = None


class Unsettled(SolveError):
    """The sweeps did not converge."""


def _most_steps(definition: Definition) -> int:
    lags = math.ceil((definition.horizon[1] - definition.start_time) / longest_step(definition))
    return max(min(_MOST_STEPS, 400_000 // len(definition.states)), 4 * (len(definition.schedule.breaks) + lags))


def _splittable(definition: Definition, iterate: Iterate) -> np.ndarray:
    return iterate.grid.widths > 1e3 * definition.schedule.slack


def resolved(definition: Definition, iterate: Iterate, progress: Progress) -> Sweep:
    """The sweep of `iterate`, with every step short enough to be stable."""
    given = iterate
    for _ in range(200):
        progress.check_clock()
        sweep = Sweep(definition, iterate)
        rough = sweep.roughness > ROUGH / 3
        if not rough.any():
            return sweep
        when = iterate.grid.edges[rough.argmax()]
        rough &= _splittable(definition, iterate)
        broken = sweep.roughness > 1
        if broken.any():
            # What follows a blow-up says nothing, so there cut only the steps that are about as long as its own.
            first = int(broken.argmax())
            widths = iterate.grid.widths
            rough[first:] &= widths[first:] > 0.75 * widths[first]
            if len(rough) > 200:
                rough[first + max(50, first) :] = False
        if not rough.any() or len(rough) + rough.sum() > _most_steps(definition):
            break
        iterate = iterate.split(1 + rough)
    check_equations(definition, given, progress)
    advice = (
        f" they change so fast that its explicit steps would number more than {_most_steps(definition):,}. "
        "Use the direct method, which is implicit."
    )
    raise SolveError(Message("The equations are too stiff for the sweep: near t = ", Time(when), advice))


def check_equations(definition: Definition, iterate: Iterate, progress: Progress) -> None:
    """If the fault is in the equations, the simulator names it."""
    simulate(definition, iterate.p, iterate.policy, progress.deadline)


def _judged(result: Extremal, tol: float, progress: Progress) -> Extremal:
    sweep = result.sweep
    iterate = result.sweep.iterate
    if reason := why_false_extremal(result.source):
        raise Unsettled(reason)
    if iterate.pinned.any() and iterate.grid.weights @ gaps(sweep, pinned=False)[1] > tol * result.scale:
        raise Unsettled("Shorter steps cannot mend a policy that has the wrong switches.")
    definition = sweep.definition
    standard = Standard(tol, progress.least_size, progress.deadline)
    verdict = judge(definition, Policy(iterate.p, iterate.policy), Multipliers(sweep.multipliers), standard)
    states = verdict.replay.run.states
    controls = verdict.replay.policy.controls
    check_sign(definition, iterate.p, controls, states)
    trajectory = TrajectoryData(definition, iterate.p, states, controls, verdict.cost)
    doubt = None if verdict.optimal else Message(verdict.shortcomings(), ".")
    return replace(result, error=verdict.error, trajectory=trajectory, doubt=doubt)


def gaps(sweep: Sweep, pinned: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser of H at each node, and H - min H. Pinned controls stay where they are, if `pinned`."""
    back = sweep.backward
    iterate = sweep.iterate
    fixed = (iterate.pinned & pinned) | ~sweep.definition.is_control
    lower, upper = (np.where(fixed, back.points.u, side) for side in iterate.bounds)
    return sweep.hamiltonian.minimise(back.points, back.slopes, lower, upper)


def _leap(sweep: Sweep, scale: float, tol: float) -> Sweep:
    """Where H has a lower minimum than the one that the controls are in, move them there if the cost falls."""
    if sweep.hamiltonian.closed_form and (sweep.backward.slopes.curvature[:, sweep.definition.is_control] >= 0).all():
        return sweep
    iterate = sweep.iterate
    best, gap = gaps(sweep)
    if iterate.grid.weights @ gap > 0.1 * tol * scale and np.isfinite(best).all():
        for share in (0.0, 0.25, 0.5, 0.75, 0.9, 0.99):
            u = np.where((gap > share * gap.max())[:, None], best, sweep.backward.points.u)
            u[:, ~sweep.definition.is_control] = 0.0
            trial = Sweep(sweep.definition, replace(iterate, u=u.reshape(iterate.u.shape)))
            if trial.merit < sweep.merit and trial.roughness.max() < 10 * ROUGH:
                return trial
    return sweep


def _costate_error(result: Extremal) -> float:
    """How much halving the steps changes the costates. That of a tiny seed can be far out while the cost is right."""
    coarse = result.source.backward.costates
    fine = result.sweep.backward.costates
    return float(np.abs(coarse[:, 0] - fine[::2, 0]).max() / (np.abs(fine).max() or 1.0))


def converge(definition: Definition, iterate: Iterate, tol: float, progress: Progress, verify: bool = True) -> Extremal:
    """Sweep and refine in turn. Without `verify` there is no verdict, and the error is the sweep's own estimate."""
    allowed = 0.03 * tol
    result = None
    failures = 0
    past: list[Extremal] = []
    for round_ in range(24):
        sweep = resolved(definition, iterate, progress)
        accuracy = tol if round_ else max(tol, 1e-4)  # the first grid is only a sketch
        try:
            sweep = settle(sweep, 1e-6 * accuracy, 0.03 * accuracy, progress)
        except Unreachable as missed:
            # A narrow miss may be the fault of the steps.
            shift = Sweep(definition, missed.sweep.iterate.split(2)).excess - missed.sweep.excess
            real = np.abs(missed.sweep.unmet) > 10 * np.abs(shift) + tol * missed.sweep.excess_scales
            if real.any() or 2 * len(sweep.states) > _most_steps(definition):
                raise
            iterate = sweep.iterate.split(2)
            continue
        iterate = sweep.iterate
        if sweep.roughness.max() > ROUGH:
            continue
        scale = max(abs(sweep.cost), 1e-3 * sweep.size, progress.least_size)
        leapt = _leap(sweep, scale, tol)
        fixed = replace(iterate, multipliers=sweep.multipliers, penalties=0 * iterate.penalties)
        halved = Sweep(definition, fixed.split(2))
        gap = gaps(halved)[1] / scale
        weights = halved.iterate.grid.weights
        unknowns = Unknowns(definition, halved.iterate)
        others = unknowns.falls(unknowns.start, *unknowns.model(halved, scale))[unknowns.controls :]
        residual = float(weights @ gap + others.sum() / scale)
        # H - min H misses a fall along a flat valley, so a descent that stopped short counts many times over.
        residual += _VALLEY * float(iterate.grid.weights @ gaps(sweep)[1]) / scale
        error = residual + (abs(halved.cost - sweep.cost) + np.abs(halved.multipliers * halved.excess).sum()) / scale
        result = Extremal(sweep, halved, scale, residual, float(error))

        # A step's error falls as the fifth power of its length, and the gap at a corner of a control as the square.
        in_steps = (sweep.defects(halved, scale) / allowed) ** (1 / 5)
        worst = gap.reshape(-1, 6).max(axis=1)
        in_controls = (worst * iterate.grid.span / (10 * allowed)) ** (1 / 2)
        in_controls *= worst * iterate.grid.widths > 1e-3 * allowed  # on a sliver, any gap costs nothing
        need = np.where(_splittable(definition, iterate), np.nan_to_num(np.maximum(in_steps, in_controls)), 0)
        if accuracy == tol and error <= tol / 2 and (need.max() < 1.5 or round_ >= 5):
            if not verify:
                return result
            if round_ < 7 and len(sweep.states) < _most_steps(definition) / 8 and _costate_error(result) > tol**0.5 / 3:
                iterate = leapt.iterate.split(2)
                continue
            result = _judged(result, tol, progress)
            if result.doubt is None:
                return result
            failures += 1
            need = need * 10 ** (1 / 5)
            allowed = allowed / 10
        elif accuracy == tol and need.max() < 1.5:
            need = need * 10 ** (1 / 5)
            allowed = allowed / 10
        parts = np.clip(np.ceil(need), 1, 4).astype(int)
        # At a corner of the equations, or with unstable ones, far more steps bring no more accuracy.
        coarser = [old.error for old in past if 4 * len(old.source.states) <= len(sweep.states)]
        stalled = len(sweep.states) > 1000 and error > max(tol, 0.3 * min(coarser, default=np.inf))
        past.append(result)
        if parts.sum() > _most_steps(definition) or failures > 4 or progress.exhausted or stalled:
            break
        iterate = leapt.iterate.split(parts)
    if result is None or not result.residual <= max(tol, 1e-10) or not result.error <= max(100 * tol, 1e-4):
        last, error = (sweep, np.inf) if result is None else (result.sweep, result.error)
        raise Unsettled(why_unsettled(last, error, progress.iterations))
    return _judged(result, tol, progress) if verify else result
