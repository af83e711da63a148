"""Solve, estimate, refine and replay, until the answer is verified."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import EquationError
from ..results._trajectory import run_cost
from ..simulation._audit import Breach, audit
from ..simulation._integrate import Run, integrate, resolve
from ..simulation._piecewise import Piecewise
from ._estimate import Estimate, estimate
from ._job import Job
from ._kernels import kernels
from ._mesh import Iterate, Mesh
from ._refine import excesses, refine, sharpened
from ._scaling import Sizes, scales
from ._transcription import Transcription
import os
E=lambda n,d: type(d)(os.environ.get(n,d))

MAX_PASSES = 20
MAX_UNKNOWNS = 1_000_000
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True, eq=False)
class Replay:
    controls: Piecewise
    run: Run
    cost: float
    breaches: list[Breach]

    @property
    def violation(self) -> float:
        return max((breach.relative for breach in self.breaches), default=0.0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a descent ended. `status` is "optimal", "inaccurate", "rough" (stopped early), or why it failed."""

    status: str
    iterate: Iterate
    error: float = math.inf
    replay: Replay | None = None

    @property
    def cost(self) -> float:
        return self.iterate.cost if self.replay is None else self.replay.cost

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "inaccurate", "rough")


@dataclass(frozen=True)
class Setting:
    """What stays the same during one descent."""

    sizes: Sizes
    window: tuple[float, float]  # for the final time
    careful: bool = False  # keep compartments non-negative, and lower the barrier slowly


def _options(job: Job, warm: bool, careful: bool) -> dict[str, Any]:
    tol = min(max(job.tol * 1e-2, 1e-12), 1e-7)
    options: dict[str, Any] = {"tol": tol, "acceptable_tol": 100 * tol, "max_iter": 600 if careful else 150}
    push = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-3)
    if warm:
        options |= {f"warm_start_{name}": E('WP',1e-6) for name in (*push, "mult_bound_push")}
        options |= {"warm_start_init_point": "yes", "mu_init": E('WMU',1e-7)}
        options |= eval(E('WO','{}'))
    else:
        options |= push | {"mu_init": E('MU',1e-2), "bound_mult_init_method": "mu-based"}
        if not careful: options |= eval(E('CO','{}'))
    return options


def _transcribe(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> Transcription:
    """The program for `mesh`: the last one built, if only the numbers have changed and its scales still suit."""
    units = scales(job.definition, mesh, guess, setting.sizes, job.box(guess.p))
    last = job.definition.compiled.pop("program", None)
    if last is not None and last.mesh.identity is mesh.identity:
        pairs = zip(units, last.scales, strict=True)
        if all(np.all(np.abs(np.log(np.divide(new, old))) < 2.5) for new, old in pairs):
            return last
    return Transcription(job.definition, mesh, units)


def solve_on(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> tuple[str, Iterate]:
    """One run of IPOPT, warm if `guess` has multipliers."""
    job.check_time()
    program, box, warm = _transcribe(job, mesh, guess, setting), job.box(guess.p), guess.multipliers is not None
    start, numbers = program.pack(guess, guess.p), program.numbers(guess.p)
    bounds = program.bounds(job.definition, box, setting.window, setting.careful)
    if warm:
        push = -np.nan_to_num(program.nlp.stationarity(start.z, start.multipliers, numbers))
        resting = np.where(push < 0, start.z - bounds[0], bounds[1] - start.z) < 1e-4
        start = start._replace(bound_multipliers=push * resting)
    answer = program.nlp.solve(start, numbers, bounds, _options(job, warm, setting.careful), job.deadline)
    job.iterations += answer.iterations
    job.passes += 1
    with np.errstate(all="ignore"):
        job.latest = iterate = program.unpack(answer, guess.p, box)
    job.definition.compiled["program"] = program
    job.say(
        f"{len(mesh.degrees)} intervals, {len(mesh.times)} nodes: cost {iterate.cost:.10g} "
        f"after {answer.iterations} iterations ({answer.status})"
    )
    job.check_time()
    return "solved" if answer.status in _SOLVED else answer.status, iterate


def replay(job: Job, iterate: Iterate) -> Replay:
    definition, p = job.definition, iterate.p
    controls = replace(sharpened(definition, iterate), bounds=definition.control_bounds(p))
    rtol = min(max(job.tol * 1e-2, 1e-13), 1e-7)
    run = integrate(definition, p, controls, rtol, None, job.deadline)
    run = resolve(definition, p, controls, rtol, max(100 * rtol, 1e-6), run, job.deadline)
    return Replay(controls, run, run_cost(definition, p, run), audit(definition, p, run.states, controls))


def _negative(job: Job, iterate: Iterate) -> bool:
    ends = iterate.states.values[:, -1, job.definition.nonnegative[kernels(job.definition).active]]
    return bool((ends < -1e-3 * np.maximum(ends.max(axis=0), iterate.states.values[0, 0, job.definition.nonnegative[kernels(job.definition).active]]) - 1e-300).any())


def _overshoot(job: Job, iterate: Iterate, check: Replay | None) -> np.ndarray:
    """By interval, the worst breach of a constraint between the nodes, as a multiple of what is allowed."""
    definition, mesh = job.definition, iterate.mesh
    worst = np.zeros(len(mesh.degrees))
    if not len(kernels(definition).kinds["path"]):
        return worst
    x = np.zeros((*iterate.states.values.shape[:2], len(definition.states)))
    x[..., kernels(definition).active] = iterate.states.values
    for breach in audit(definition, iterate.p, Piecewise(mesh.edges, x), iterate.controls):
        if breach.by_segment is not None:
            worst = np.maximum(worst, breach.by_segment / breach.scale)
    return worst / (0.7 * job.feasibility)


def _excess(job: Job, iterate: Iterate, found: Estimate, allowed: float, check: Replay | None, error: float) -> np.ndarray:
    """By what factor each interval's error must fall."""
    excess = excesses(found.total, allowed)
    if check is not None:
        # The estimates passed but the replay did not, so they miss something: tighten all that could matter.
        shortfall = max(error / job.tol, check.violation / job.feasibility, 1.0)
        excess = np.maximum(excess, excesses(found.total, found.total.sum() / shortfall + 1e-300) * (error > job.tol))
        excess = np.maximum(excess, excesses(found.drift, found.drift.sum() / shortfall + 1e-300))
    return excess


def descend(job: Job, guess: Iterate, setting: Setting, rough: bool = False) -> Outcome:
    """Refine from `guess` until the replay confirms the cost and the constraints.

    With `rough`, stop once the cost is known to about three digits.
    """
    definition, mesh = job.definition, guess.mesh
    best: Outcome | None = None
    previous = math.nan
    for index in range(MAX_PASSES):
        status, iterate = solve_on(job, mesh, guess, setting)
        if status != "solved" and guess.multipliers is not None:
            status, iterate = solve_on(job, mesh, replace(guess, multipliers=None), setting)
        if status != "solved":
            return best or Outcome(status, iterate)
        if not setting.careful and _negative(job, iterate):
            return Outcome("negative", iterate)
        with np.errstate(all="ignore"):
            found = estimate(definition, iterate)
        scale = max(abs(iterate.cost), 1e-6 * iterate.size, 1e-7 * setting.sizes.cost)
        defect, corrected = float(found.defect.sum()), iterate.cost + float(found.defect.sum())
        loss = 2 * float(found.gap.sum()) + float(found.slack.sum())
        # On singular and boundary arcs the estimate is pessimistic; there the last refinement's effect is sharper.
        loss = min(loss, max(3 * abs(corrected - previous), 0.02 * loss)) if index else loss
        previous = corrected
        error = (max(abs(defect), 0.3 * float(np.abs(found.defect).sum())) + loss) / scale
        overshoot = _overshoot(job, iterate, None)
        job.say(f"  estimated error {error:.1e}  [def {defect/scale:.1e} abs {np.abs(found.defect).sum()/scale:.1e} gap {found.gap.sum()/scale:.1e} slack {found.slack.sum()/scale:.1e} over {overshoot.max():.1e}]")
        if rough and error < 1e-3:
            return Outcome("rough", iterate, error)
        check = None
        last = index == MAX_PASSES - 1 or 2 * iterate.states.values.shape[2] * len(mesh.times) > MAX_UNKNOWNS
        if (error <= job.tol and overshoot.max() <= 1) or last:
            try:
                check = replay(job, iterate)
            except EquationError:
                return best or Outcome("no replay", iterate)
            mismatch = check.cost - iterate.cost
            error = max((max(abs(mismatch), abs(mismatch - defect)) + loss) / scale, 1e-2 * job.tol)
            job.say(f"  replay: cost {check.cost:.10g}, error {error:.1e}, constraints broken by {check.violation:.1e}")
            if error <= job.tol and check.violation <= job.feasibility:
                return Outcome("optimal", iterate, error, check)
            if best is None or _shortfall(job, error, check) < _shortfall(job, best.error, best.replay):
                best = Outcome("inaccurate", iterate, error, check)
            if last:
                break
        excess = _excess(job, iterate, found, job.tol * scale, check, error)
        excess = np.maximum(excess, np.where(overshoot > 1, overshoot**2, 0))
        mesh, guess = refine(definition, iterate, found, excess), iterate
    assert best is not None
    return best


def _shortfall(job: Job, error: float, check: Replay | None) -> float:
    return math.inf if check is None else max(error / job.tol, check.violation / job.feasibility)
