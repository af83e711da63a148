"""One pass: a guess goes through IPOPT on one mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._job import Job
from .collocation._kernels import kernels
from .collocation._mesh import Iterate, Mesh
from .collocation._scaling import Sizes, scales
from .collocation._transcription import Transcription

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")

# Mehrotra's predictor and corrector, from well inside the bounds, halve the iterations of a smooth problem.
_MEHROTRA = {
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "skip_corr_if_neg_curv": "no",
    "corrector_compl_avrg_red_fact": 10.0,
    "bound_push": 0.1,
    "bound_frac": 0.1,
    "max_iter": 80,
}


@dataclass(frozen=True)
class Setting:
    """What stays the same during one descent."""

    sizes: Sizes
    window: tuple[float, float]  # for the final time
    careful: bool = False  # keep compartments non-negative, and lower the barrier slowly


def _options(job: Job, mesh: Mesh, warm: bool, careful: bool) -> dict[str, Any]:
    tol = min(max(job.tol * 1e-2, 1e-12), 1e-7)
    switching = (mesh.stepwise & ~np.equal(*job.box(job.definition.p))).any()
    smooth = not (careful or switching or len(kernels(job.definition).kinds["path"]))
    options: dict[str, Any] = {"tol": tol, "acceptable_tol": 100 * tol, "max_iter": 600 if careful else 150}
    options["mu_strategy"] = "monotone" if careful else "adaptive"
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    if warm:
        options |= {f"warm_start_{name}": 1e-4 if smooth else 1e-6 for name in (*pushes, "mult_bound_push")}
        options |= {"warm_start_init_point": "yes", "mu_init": 1e-7}
    else:
        options |= dict.fromkeys(pushes, 1e-3) | {"mu_init": 1e-2, "bound_mult_init_method": "mu-based"}
    if mesh.switches or job.definition.free:
        options["mumps_pivot_order"] = 6  # QAMD, for the dense columns of what every node depends on
    if mesh.switches:
        options["max_iter"] = 70  # after that, holding them where they have got to is quicker
    if smooth:
        # Only the barrier harms the cost to first order, so the other tolerances can be looser.
        options |= _MEHROTRA | {"tol": 300 * tol, "compl_inf_tol": 5 * tol, "constr_viol_tol": 30 * tol}
    return options


def _transcribe(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> Transcription:
    """The program for `mesh`: the last one built, if only the numbers have changed and its scales still suit."""
    units = scales(job.definition, mesh, guess, setting.sizes, job.box(guess.p), job.tol)
    last = job.definition.compiled.pop("program", None)
    if last is not None and last.mesh.identity is mesh.identity and not mesh.switches:
        pairs: Iterable[Any] = zip(units, last.scales, strict=True)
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
    answer = program.nlp.solve(start, numbers, bounds, _options(job, mesh, warm, setting.careful), job.deadline)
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
