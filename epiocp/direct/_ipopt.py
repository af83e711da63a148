"""IPOPT: every option that we set, and every status that it returns. Nothing else knows them."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .collocation._nlp import Answer, Nlp

SOLVED, TIRED = "solved", "too many iterations"
_STATUSES = {
    "Solve_Succeeded": SOLVED,
    "Solved_To_Acceptable_Level": SOLVED,
    "Search_Direction_Becomes_Too_Small": SOLVED,
    "Feasible_Point_Found": SOLVED,
    "Maximum_Iterations_Exceeded": TIRED,
}

_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
    # Neither an ipopt.opt in the user's folder nor IPOPT_DEFAULT_LINEAR_SOLVER is meant for us.
    "option_file_name": "",
    "linear_solver": "mumps",
    "nlp_scaling_method": "none",  # the program comes scaled
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "bound_relax_factor": 1e-15,  # a steep linear cost would profit from more
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "acceptable_iter": 8,
    "diverging_iterates_tol": 1e15,
}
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
_LARGE, _WIDE = 10, 100  # states
_RESTING = 1e-4  # in the program's units, how near its bound an unknown of a guess is taken to rest on it
# A coefficient that is pressed this hard against a bound, and is this near it, is left out of a large program.
_PRESSED, _NEAR = 0.1, 2e-2
_HIGHEST_BARRIER = 100  # times the tolerance, in a warm pass. A higher one undoes what the last pass found.
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")


class Shape(NamedTuple):
    """What the options may depend on."""

    warm: bool  # it starts from multipliers
    careful: bool  # an earlier attempt failed, so the barrier is to fall slowly
    smooth: bool  # no control switches, and no constraint holds at all times
    steady: bool  # a quick attempt has crawled
    switches: bool  # switching times are among the unknowns
    shared: bool  # every node depends on some unknowns
    width: int  # the number of states
    patience: int | None  # iterations
    rough: bool  # it is only to guide the next mesh
    stepping: np.ndarray  # the unknowns that are coefficients of controls which switch


def _options(shape: Shape, tol: float) -> dict[str, Any]:
    """For a cost that is to be right to `tol`."""
    tol = min(max(tol * 1e-2, 1e-12), 1e-7 if shape.smooth else 1e-6)
    chosen: dict[str, Any] = {"tol": tol, "acceptable_tol": 100 * tol, "max_iter": 600 if shape.careful else 300}
    chosen["mu_strategy"] = "monotone" if shape.careful and not shape.warm else "adaptive"
    smooth = shape.smooth and not shape.careful and not shape.steady
    if shape.warm:
        chosen |= {f"warm_start_{name}": 1e-4 if smooth else 1e-3 for name in (*_PUSHES, "mult_bound_push")}
        chosen |= {"warm_start_init_point": "yes", "mu_init": 1e-7}
        if shape.width > _LARGE and not (shape.smooth or shape.careful or shape.switches):
            chosen["mu_max"] = _HIGHEST_BARRIER * tol
    else:
        chosen |= dict.fromkeys(_PUSHES, 1e-3) | {"mu_init": 1e-2, "bound_mult_init_method": "mu-based"}
    if shape.steady:
        # A high barrier makes up for a program that is far from convex, but it forgets which valley it began in.
        chosen |= {"mu_strategy": "monotone", "mu_init": 0.1}
    if shape.shared or shape.switches:
        chosen["mumps_pivot_order"] = 6  # QAMD, for their dense columns
    if shape.width > _LARGE:
        # Perturbing the constraints' block spares MUMPS the pivots that it would otherwise put off.
        chosen |= {"perturb_always_cd": "yes", "mumps_pivtol": 1e-12}
        if shape.width > _WIDE and not shape.shared:
            chosen["mumps_pivot_order"] = 2  # AMF, which is a quarter quicker on so many
        if not shape.careful:  # refining each step takes longer than the factorisation, and saves no iteration
            chosen["fast_step_computation"] = "yes"
    if shape.switches:
        chosen["max_iter"] = 70  # after that, holding them where they have got to is quicker
    if smooth:
        # Only the barrier harms the cost to first order, so the other tolerances can be looser.
        chosen |= _MEHROTRA | {"tol": 300 * tol, "compl_inf_tol": 5 * tol, "constr_viol_tol": 30 * tol}
    elif shape.rough or shape.width > _LARGE:
        # A lower barrier would only set it wandering where the cost is flat.
        chosen |= {"tol": 300 * tol, "compl_inf_tol": tol, "mu_min": tol / 3, "constr_viol_tol": 30 * tol}
    if shape.patience is not None:
        chosen["max_iter"] = min(shape.patience, chosen["max_iter"])
    return _ALWAYS | chosen


def _warmed(
    nlp: Nlp, start: Answer, p: np.ndarray, bounds: tuple[np.ndarray, ...], shape: Shape
) -> tuple[Answer, tuple[np.ndarray, ...]]:
    """The start with multipliers for its bounds, and the bounds closed on the controls that are sure to stay there.

    The barrier would lift each of those off its bound, and take many iterations to put them back. One that is held
    wrongly shows in the verdict, and is free in the next pass.
    """
    (lower, upper, *rows), push = bounds, -np.nan_to_num(nlp.residuals(start.z, start.multipliers, p)[0])
    bound, sure = np.where(push < 0, lower, upper), np.zeros(len(push), dtype=bool)
    distance = np.abs(start.z - bound)
    if shape.width > _LARGE and not shape.careful:
        sure[shape.stepping] = ((np.abs(push) > _PRESSED) & (distance < np.minimum(np.abs(push), _NEAR)))[
            shape.stepping
        ]
    start = start._replace(bound_multipliers=push * (distance < _RESTING))
    return start, (np.where(sure, bound, lower), np.where(sure, bound, upper), *rows)


def solve(
    nlp: Nlp, start: Answer, p: np.ndarray, bounds: tuple[np.ndarray, ...], shape: Shape, tol: float, deadline: float
) -> Answer:
    """`bounds` are the lower and upper ones of the unknowns, then of the rows."""
    chosen = _options(shape, tol)
    if shape.warm:
        start, bounds = _warmed(nlp, start, p, bounds, shape)
    if math.isfinite(deadline):
        chosen = chosen | {"max_wall_time": max(deadline - time.perf_counter(), 1e-3)}
    key = tuple(chosen.items())
    if key not in nlp.solvers:
        functions = dict(nlp.functions(len(p)))
        settings = {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False, "inputs_check": False}
        settings |= {"show_eval_warnings": False}
        nlp.solvers = {key: ca.nlpsol("ipopt", "ipopt", functions.pop("nlp"), functions | settings | {"ipopt": chosen})}
    z, multipliers, bound_multipliers = np.array(start.z), np.zeros(nlp.height), np.zeros(nlp.width)
    inputs = [start.z, nlp.given(p), *bounds, start.bound_multipliers, start.multipliers]
    buffer, run = nlp.solvers[key].buffer()
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    for index, array in ((0, z), (3, bound_multipliers), (4, multipliers)):
        buffer.set_res(index, array.data)
    run()
    stats = buffer.stats()
    status = _STATUSES.get(stats["return_status"], stats["return_status"].replace("_", " ").lower())
    return Answer(status, max(stats.get("iter_count", 0), 0), z, multipliers, bound_multipliers)
