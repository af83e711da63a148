"""IPOPT: every option that we set, and every status that it returns. Nothing else knows them.

See Wächter and Biegler (2006), On the implementation of an interior-point filter line-search algorithm.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._interrupts import check_interrupt
from .._remedies import Branch
from ._callbacks import IpoptCallbacks
from ._statement import Statement

_CONVERGED = {
    "Solve_Succeeded",
    "Solved_To_Acceptable_Level",
    "Search_Direction_Becomes_Too_Small",
    "Feasible_Point_Found",
}

_CASADI_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
}

_COMMON_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    # Neither an ipopt.opt in the user's folder nor IPOPT_DEFAULT_LINEAR_SOLVER is meant for us.
    "option_file_name": "",
    "linear_solver": "mumps",
    # The program comes scaled.
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 2,  # AMF: with many groups and moving switches, QAMD takes six times as long
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
    "diverging_iterates_tol": 1e15,
    # A point is acceptable once the objective has all but ceased to change. What slope is left is for the verdict.
    "acceptable_tol": 1e20,
    "acceptable_iter": 5,
}

_BRANCH_OPTIONS: dict[Branch, dict[str, Any]] = {
    Branch.COLD_START: {
        "bound_push": 1e-3,
        "bound_frac": 1e-3,
        "slack_bound_push": 1e-3,
        "slack_bound_frac": 1e-3,
        "mu_init": 1e-2,
        "bound_mult_init_method": "mu-based",
        # Far from feasibility the multipliers' Newton step is wild, and a Hessian taken with it leads anywhere.
        "alpha_for_y": "min-dual-infeas",
    },
    # Mehrotra's corrector keeps a step from running into one limit after another.
    Branch.AFFINE_CORRECTOR: {
        "corrector_type": "affine",
        "skip_corr_if_neg_curv": "no",
    },
    Branch.WARM_START: {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-3,
        "warm_start_bound_frac": 1e-3,
        "warm_start_slack_bound_push": 1e-3,
        "warm_start_slack_bound_frac": 1e-3,
        "warm_start_mult_bound_push": 1e-3,
        "mu_init": 1e-6,
        "adaptive_mu_globalization": "kkt-error",
        # It starts on a trajectory. If its line search failed, the restoration phase would only take it far from one.
        "accept_after_max_steps": 12,
    },
    # From the central path, where `_start.py` puts it, Mehrotra's predictor and corrector can lower μ at every step.
    Branch.MU_PROBING: {
        "warm_start_bound_push": 1e-12,
        "warm_start_bound_frac": 1e-12,
        "mu_oracle": "probing",
        "sigma_max": 1,
        "corrector_type": "affine",
        "skip_corr_if_neg_curv": "no",
    },
    # Left free, μ can leap far above its first value, and push the controls into another valley.
    Branch.LOW_MU_MAX: {"mu_max": 1e-2},
    # Perturbing the constraints' block spares MUMPS the pivots that it would put off, but makes a step less exact.
    # IPOPT's check of each step's residual may be loose. With none, a bad step beside the optimum sends it far away.
    Branch.NO_PIVOTING: {
        "perturb_always_cd": "yes",
        "mumps_pivtol": 0,
        "jacobian_regularization_value": 1e-6,
        "residual_ratio_max": 1e-6,
        "residual_ratio_singular": 1e-2,
        "acceptable_iter": 3,
    },
    Branch.METIS_ORDERING: {"mumps_pivot_order": 5},
    Branch.LOOSE_ACCEPTABLE_TOL: {"acceptable_iter": 2},
}

# The tolerances, as multiples of the accuracy. The barrier costs as much as μ, but a slope that is left over costs
# only its square.
_COMMON_TOLERANCES = {
    "tol": 10,
    "compl_inf_tol": 1,
    "constr_viol_tol": 1,
    "acceptable_obj_change_tol": 1,
    "acceptable_compl_inf_tol": 10,
    "acceptable_constr_viol_tol": 10,
}
# Where many policies cost all but the same, IPOPT goes on stepping, and each step breaks the equations a little.
_BRANCH_TOLERANCES = {
    Branch.NO_PIVOTING: {"acceptable_constr_viol_tol": 1000},
    Branch.LOOSE_ACCEPTABLE_TOL: {
        "acceptable_obj_change_tol": 5,
        "acceptable_compl_inf_tol": 50,
        "acceptable_constr_viol_tol": 10_000,
    },
}
# `mu_min` is the accuracy divided by these.
_COLD_MU_DIVISOR = 10  # a cold start needs a floor under μ
_WARM_MU_DIVISOR = 100  # an answer needs small slacks, or it leaves a supply unspent


class StartingPoint(NamedTuple):
    """With no multipliers it is a cold one."""

    z: np.ndarray
    multipliers: np.ndarray | None = None
    bound_multipliers: np.ndarray | None = None  # positive on an upper bound


class Termination(NamedTuple):
    accuracy: float
    max_iterations: int
    deadline: float


class IpoptResult(NamedTuple):
    converged: bool
    status: str
    iterations: int
    z: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray  # positive on an upper bound


def solve(statement: Statement, start: StartingPoint, branches: list[Branch], stopping: Termination) -> IpoptResult:
    """Raises `OutOfTime` once the deadline has passed."""
    callbacks = IpoptCallbacks(statement, stopping.deadline)
    functions = callbacks.casadi_functions()
    options = _CASADI_OPTIONS | functions.derivatives | {"ipopt": _options(start, branches, stopping)}
    solver = ca.nlpsol("ipopt", "ipopt", functions.nlp, options)

    inputs = {
        "x0": start.z,
        "lam_x0": start.bound_multipliers,
        "lam_g0": start.multipliers,
        "lbx": statement.lower,
        "ubx": statement.upper,
        "lbg": statement.row_lower,
        "ubg": statement.row_upper,
    }
    z = start.z.copy()
    multipliers = np.zeros(len(statement.row_lower))
    bound_multipliers = np.zeros(len(z))
    stats = _run_in_place(solver, inputs, outputs={"x": z, "lam_g": multipliers, "lam_x": bound_multipliers})
    check_interrupt()
    if callbacks.raised is not None:
        raise callbacks.raised

    return_status = stats["return_status"]
    converged = return_status in _CONVERGED
    status = "solved" if converged else return_status.replace("_", " ").lower()
    iterations = max(stats.get("iter_count", 0), 0)
    return IpoptResult(converged, status, iterations, z, multipliers, bound_multipliers)


def _options(start: StartingPoint, branches: list[Branch], stopping: Termination) -> dict[str, Any]:
    options: dict[str, Any] = dict(_COMMON_OPTIONS)
    tolerances = dict(_COMMON_TOLERANCES)
    for branch in branches:
        options |= _BRANCH_OPTIONS[branch]
        tolerances |= _BRANCH_TOLERANCES.get(branch, {})
    for name, multiple in tolerances.items():
        options[name] = multiple * stopping.accuracy
    mu_divisor = _COLD_MU_DIVISOR if start.multipliers is None else _WARM_MU_DIVISOR
    options["mu_min"] = stopping.accuracy / mu_divisor
    options["max_iter"] = stopping.max_iterations
    return options


def _run_in_place(solver: Any, inputs: dict[str, np.ndarray | None], outputs: dict[str, np.ndarray]) -> dict[str, Any]:
    """Run `solver` on these arrays with no copies, and return its statistics."""
    buffer, run = solver.buffer()
    for name, given in inputs.items():
        if given is not None and given.size:
            buffer.set_arg(solver.index_in(name), given.data)
    for name, wanted in outputs.items():
        if wanted.size:
            buffer.set_res(solver.index_out(name), wanted.data)
    run()
    return dict(buffer.stats())
