"""IPOPT: every option that we set, and every status that it returns. Nothing else knows them.

    minimise  f(z) + ½ zᵀ Q z  subject to  bounds on z, on the rows g(z), and on the linear rows G z

See Wächter and Biegler (2006), On the implementation of an interior-point filter line-search algorithm.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np
from scipy import sparse

from ..._interrupts import check_interrupt
from ...collocation._sparse import Pattern, Product, Terms
from ...simulation._segment import check_time
from .._remedies import Branch

_CONVERGED = {
    "Solve_Succeeded",
    "Solved_To_Acceptable_Level",
    "Search_Direction_Becomes_Too_Small",
    "Feasible_Point_Found",
}
_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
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
    "acceptable_iter": 5,
    "diverging_iterates_tol": 1e15,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_BRANCHES: dict[Branch, dict[str, Any]] = {
    Branch.COLD: {
        **dict.fromkeys(_PUSHES, 1e-3),
        "mu_init": 1e-2,
        "bound_mult_init_method": "mu-based",
        # Far from a target the multipliers' Newton step is wild, and a Hessian taken with it leads anywhere.
        "alpha_for_y": "min-dual-infeas",
    },
    # Mehrotra's corrector keeps a step from running into one limit after another.
    Branch.CORRECTED: {"corrector_type": "affine", "skip_corr_if_neg_curv": "no"},
    Branch.WARM: {
        **{f"warm_start_{name}": 1e-3 for name in (*_PUSHES, "mult_bound_push")},
        "warm_start_init_point": "yes",
        "mu_init": 1e-6,
        "adaptive_mu_globalization": "kkt-error",
        # It starts on a trajectory. If its line search failed, the restoration phase would only take it far from one.
        "accept_after_max_steps": 12,
    },
    # From the central path, Mehrotra's predictor and corrector can lower the barrier at every step.
    Branch.CENTRED: {
        "warm_start_bound_push": 1e-12,
        "warm_start_bound_frac": 1e-12,
        "mu_oracle": "probing",
        "sigma_max": 1,
        "corrector_type": "affine",
        "skip_corr_if_neg_curv": "no",
    },
    # Left free, the barrier can leap far above its first height, and push the controls into another valley.
    Branch.LOW: {"mu_max": 1e-2},
    # Perturbing the constraints' block spares MUMPS the pivots that it would put off, but makes a step less exact.
    # IPOPT's check of each step's residual may be loose. With none, a bad step beside the optimum sends it far away.
    Branch.HASTY: {
        "perturb_always_cd": "yes",
        "mumps_pivtol": 0,
        "jacobian_regularization_value": 1e-6,
        "residual_ratio_max": 1e-6,
        "residual_ratio_singular": 1e-2,
        "acceptable_iter": 3,
    },
    Branch.DISSECTED: {"mumps_pivot_order": 5},  # METIS
    Branch.LENIENT: {"acceptable_iter": 2},
}
# When it has settled, as multiples of the accuracy. Among many near equals it wanders on where the cost is flat, and
# each such step breaks the equations a little.
_SETTLED = {"obj_change": 1, "compl_inf": 10, "constr_viol": 10}
_SOONER = {
    Branch.HASTY: {"constr_viol": 1000},
    Branch.LENIENT: {"obj_change": 5, "compl_inf": 50, "constr_viol": 10_000},
}


class Smooth(Protocol):
    """The rows g and then f, with the entries of their derivatives. NaN is for a z at which there are none."""

    @property
    def jacobian_pattern(self) -> Pattern: ...
    @property
    def hessian_pattern(self) -> Pattern: ...
    def rows(self, z: np.ndarray) -> np.ndarray: ...
    def jacobian(self, z: np.ndarray) -> np.ndarray: ...
    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray: ...


class Statement(NamedTuple):
    """`floors` and `ceilings` are those of g, and then of G z."""

    smooth: Smooth
    linear: Any
    penalty: Any
    lower: np.ndarray
    upper: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray
    branches: list[Branch]


class Point(NamedTuple):
    """A start with no multipliers is a cold one. Those of the bounds are positive on an upper one."""

    z: np.ndarray
    multipliers: np.ndarray | None = None
    bound_multipliers: np.ndarray | None = None


class Answer(NamedTuple):
    converged: bool
    status: str
    iterations: int
    z: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray


class _Callback(ca.Callback):
    """A CasADi function that hands its arrays to `evaluate`. A result that is not wanted is None."""

    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], evaluate: Callable[..., None]) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._evaluate = evaluate
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self._evaluate(
            *([None if raw is None else np.frombuffer(raw) for raw in side] for side in (arguments, results))
        )
        return 0


def _plus(pattern: Pattern, kept: np.ndarray, constant: Any) -> Product:
    """The `kept` entries of a matrix, and a constant one added."""
    places = np.flatnonzero(kept)
    return Product(Terms(pattern.rows[places], pattern.columns[places], np.ones(len(places)), places), constant)


def _sparsity(pattern: Pattern) -> Any:
    return ca.Sparsity(*pattern.shape, pattern.starts.tolist(), pattern.rows.tolist())


def _last_result(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """IPOPT asks for the objective and for the constraints apart, at the same point."""
    kept: dict[bytes, np.ndarray] = {}

    def remembering(z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in kept:
            kept.clear()
            kept[key] = function(z.copy())
        return kept[key]

    return remembering


class _Oracle:
    """What IPOPT calls. An exception cannot pass through it, so one is kept, and every later answer is NaN."""

    def __init__(self, statement: Statement, deadline: float) -> None:
        self.raised: BaseException | None = None
        self._statement = statement
        self._deadline = deadline
        smooth = statement.smooth
        self._rows = _last_result(smooth.rows)
        self._entries = _last_result(smooth.jacobian)
        height, width = smooth.jacobian_pattern.shape
        self._height = height - 1
        self._of_objective = smooth.jacobian_pattern.rows == self._height
        below = sparse.vstack([sparse.csr_array((self._height, width)), statement.linear])
        self.jacobian = _plus(smooth.jacobian_pattern, ~self._of_objective, below)
        self.hessian = _plus(smooth.hessian_pattern, smooth.hessian_pattern.rows >= 0, sparse.triu(statement.penalty))

    def callback(self, name: str, inputs: list[Any], outputs: list[Any]) -> _Callback:
        def evaluate(arguments: list[Any], results: list[Any]) -> None:
            values: Any = [np.nan] * len(results)
            if self.raised is None:
                try:
                    check_time(self._deadline)
                    values = getattr(self, f"_{name}")(arguments, results)
                except BaseException as error:
                    self.raised = error
            for result, value in zip(results, values, strict=True):
                if result is not None:
                    result[:] = value

        return _Callback(name, inputs, outputs, evaluate)

    def _nlp(self, arguments: list[Any], results: list[Any]) -> list[Any]:
        z = arguments[0]
        rows = self._rows(z)
        objective = None if results[0] is None else rows[-1] + z @ (self._statement.penalty @ z) / 2
        return [objective, None if results[1] is None else np.append(rows[:-1], self._statement.linear @ z)]

    def _grad_f(self, arguments: list[Any], _: list[Any]) -> list[Any]:
        z = arguments[0]
        gradient = self._statement.penalty @ z
        gradient[self._statement.smooth.jacobian_pattern.columns[self._of_objective]] += self._entries(z)[
            self._of_objective
        ]
        return [0.0, gradient]

    def _jac_g(self, arguments: list[Any], _: list[Any]) -> list[Any]:
        return [0.0, self.jacobian.entries(self._entries(arguments[0]))]

    def _hess_lag(self, arguments: list[Any], _: list[Any]) -> list[Any]:
        z, _, of_objective, of_rows = arguments
        multipliers = np.append(of_rows[: self._height] if self._height else [], of_objective)
        return [self.hessian.entries(self._statement.smooth.hessian(z.copy(), multipliers))]


def _options(statement: Statement, start: Point, accuracy: float, iterations: int) -> dict[str, Any]:
    """The barrier costs as much as its height, but a slope that is left over only as its square."""
    settled = _SETTLED | {name: v for branch in statement.branches for name, v in _SOONER.get(branch, {}).items()}
    tolerances = {
        "compl_inf_tol": accuracy,
        # A cold start needs a floor under its barrier. An answer needs little residue, or it leaves a supply unspent.
        "mu_min": accuracy / (10 if start.multipliers is None else 100),
        "constr_viol_tol": accuracy,
        "tol": 10 * accuracy,
        # Or else it stops once the objective has all but ceased to change. What slope is left is for the verdict.
        "acceptable_tol": 1e20,
        **{f"acceptable_{name}_tol": factor * accuracy for name, factor in settled.items()},
        "max_iter": iterations,
    }
    chosen = {name: value for branch in statement.branches for name, value in _BRANCHES[branch].items()}
    return _ALWAYS | chosen | tolerances


def solve(statement: Statement, start: Point, accuracy: float, iterations: int, deadline: float) -> Answer:
    """Raises `OutOfTime` once the `deadline` has passed."""
    oracle = _Oracle(statement, deadline)
    height, width = oracle.jacobian.pattern.shape
    unknowns, numbers, scalar, rows = (ca.Sparsity.dense(size, 1) for size in (width, 0, 1, height))
    values = oracle.callback("nlp", [unknowns, numbers], [scalar, rows])
    derivatives = {
        "grad_f": oracle.callback("grad_f", [unknowns, numbers], [scalar, unknowns]),
        "jac_g": oracle.callback("jac_g", [unknowns, numbers], [rows, _sparsity(oracle.jacobian.pattern)]),
        "hess_lag": oracle.callback("hess_lag", [unknowns, numbers, scalar, rows], [_sparsity(oracle.hessian.pattern)]),
    }
    symbols = [ca.MX.sym("x", width), ca.MX.sym("p", 0)]
    nlp = ca.Function("nlp", symbols, values.call(symbols), ["x", "p"], ["f", "g"])
    quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
    settings = quiet | {
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "ipopt": _options(statement, start, accuracy, iterations),
    }
    solver = ca.nlpsol("ipopt", "ipopt", nlp, derivatives | settings)

    given = {"x0": start.z, "lam_x0": start.bound_multipliers, "lam_g0": start.multipliers}
    given |= {"lbx": statement.lower, "ubx": statement.upper, "lbg": statement.floors, "ubg": statement.ceilings}
    found = {"x": start.z.copy(), "lam_g": np.zeros(height), "lam_x": np.zeros(width)}
    buffer, run = solver.buffer()
    for name, array in given.items():
        if array is not None and array.size:
            buffer.set_arg(solver.index_in(name), array.data)
    for name, array in found.items():
        if array.size:
            buffer.set_res(solver.index_out(name), array.data)
    run()
    check_interrupt()
    if oracle.raised is not None:
        raise oracle.raised
    stats = buffer.stats()
    status = stats["return_status"]
    words = "solved" if status in _CONVERGED else status.replace("_", " ").lower()
    return Answer(status in _CONVERGED, words, max(stats.get("iter_count", 0), 0), *found.values())
