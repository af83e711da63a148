"""A `Statement` as the four CasADi functions that IPOPT calls.

    nlp(z)              the objective, and all the rows
    grad_f(z)           the objective's gradient
    jac_g(z)            the rows' Jacobian
    hess_lag(z, σ, λ)   the upper triangle of the Hessian of σ f + λᵀ g

CasADi also passes each an empty vector of parameters, after z. It gives `grad_f` and `jac_g` a first result, for the
values, that IPOPT does not read.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..._interrupts import check_time
from ...collocation._sparse import Pattern, Product, Terms
from ._statement import Statement

# From the arguments, and the arrays that await the results, to the results. None is an array that is empty or unwanted.
Evaluation = Callable[[list[Any], list[Any]], list[Any]]


class CasadiFunctions(NamedTuple):
    """CasADi does not keep a Python callback alive, so this must outlive the solve."""

    nlp: Any
    values: Any  # the callback that `nlp` wraps
    derivatives: dict[str, Any]  # by their names among the options of `nlpsol`


class IpoptCallbacks:
    """An exception cannot pass through IPOPT. So the first is kept in `raised`, and every later result is NaN."""

    def __init__(self, statement: Statement, deadline: float) -> None:
        self.raised: BaseException | None = None
        self._statement = statement
        self._deadline = deadline
        nonlinear = statement.nonlinear
        # IPOPT asks for the objective and for the constraints apart, at the same point.
        self._rows = _caching_last(nonlinear.rows)
        self._jacobian_entries = _caching_last(nonlinear.jacobian)

        pattern = nonlinear.jacobian_pattern
        height, width = pattern.shape
        self._nonlinear_count = height - 1  # the last row is the objective
        self._in_gradient = pattern.rows == self._nonlinear_count
        self._gradient_columns = pattern.columns[self._in_gradient]
        linear_rows = sparse.vstack([sparse.csr_array((self._nonlinear_count, width)), statement.linear])
        self._jacobian = _plus_constant(pattern, np.flatnonzero(~self._in_gradient), linear_rows)

        every_entry = np.arange(len(nonlinear.hessian_pattern.rows))
        self._hessian = _plus_constant(nonlinear.hessian_pattern, every_entry, sparse.triu(statement.regularisation))

    def casadi_functions(self) -> CasadiFunctions:
        height, width = self._jacobian.pattern.shape
        scalar = ca.Sparsity.dense(1, 1)
        unknowns = ca.Sparsity.dense(width, 1)
        rows = ca.Sparsity.dense(height, 1)
        jacobian = _sparsity(self._jacobian.pattern)
        hessian = _sparsity(self._hessian.pattern)
        point = [unknowns, ca.Sparsity.dense(0, 1)]

        values = _BufferCallback("nlp", point, [scalar, rows], self._guarded(self._nlp))
        derivatives = {
            "grad_f": _BufferCallback("grad_f", point, [scalar, unknowns], self._guarded(self._grad_f)),
            "jac_g": _BufferCallback("jac_g", point, [rows, jacobian], self._guarded(self._jac_g)),
            "hess_lag": _BufferCallback("hess_lag", [*point, scalar, rows], [hessian], self._guarded(self._hess_lag)),
        }
        symbols = [ca.MX.sym("x", width), ca.MX.sym("p", 0)]
        nlp = ca.Function("nlp", symbols, values.call(symbols), ["x", "p"], ["f", "g"])
        return CasadiFunctions(nlp, values, derivatives)

    def _guarded(self, evaluate: Evaluation) -> Evaluation:
        def guarded(arguments: list[Any], results: list[Any]) -> list[Any]:
            if self.raised is None:
                try:
                    check_time(self._deadline)
                    return evaluate(arguments, results)
                except BaseException as error:
                    self.raised = error
            return [np.nan] * len(results)

        return guarded

    def _nlp(self, arguments: list[Any], results: list[Any]) -> list[Any]:
        z = arguments[0]
        objective_wanted, constraints_wanted = results
        rows = self._rows(z)
        objective = None
        if objective_wanted is not None:
            objective = rows[-1] + z @ (self._statement.regularisation @ z) / 2
        constraints = None
        if constraints_wanted is not None:
            constraints = np.append(rows[:-1], self._statement.linear @ z)
        return [objective, constraints]

    def _grad_f(self, arguments: list[Any], _results: list[Any]) -> list[Any]:
        z = arguments[0]
        gradient = self._statement.regularisation @ z
        gradient[self._gradient_columns] += self._jacobian_entries(z)[self._in_gradient]
        return [0.0, gradient]

    def _jac_g(self, arguments: list[Any], _results: list[Any]) -> list[Any]:
        z = arguments[0]
        return [0.0, self._jacobian.entries(self._jacobian_entries(z))]

    def _hess_lag(self, arguments: list[Any], _results: list[Any]) -> list[Any]:
        z, _, objective_factor, row_multipliers = arguments
        of_nonlinear_rows = row_multipliers[: self._nonlinear_count] if self._nonlinear_count else []
        multipliers = np.append(of_nonlinear_rows, objective_factor)
        entries = self._statement.nonlinear.hessian(z.copy(), multipliers)
        return [self._hessian.entries(entries)]


class _BufferCallback(ca.Callback):
    """A CasADi function that reads and writes CasADi's own memory, as NumPy arrays."""

    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], evaluate: Evaluation) -> None:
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
        targets = _as_arrays(results)
        values = self._evaluate(_as_arrays(arguments), targets)
        for target, value in zip(targets, values, strict=True):
            if target is not None:
                target[:] = value
        return 0


def _as_arrays(buffers: Any) -> list[np.ndarray | None]:
    return [None if buffer is None else np.frombuffer(buffer) for buffer in buffers]


def _plus_constant(pattern: Pattern, kept: np.ndarray, constant: Any) -> Product:
    """The sum of a `constant` sparse matrix, and of the `kept` entries of one that varies."""
    terms = Terms(pattern.rows[kept], pattern.columns[kept], np.ones(len(kept)), kept)
    return Product(terms, constant)


def _sparsity(pattern: Pattern) -> Any:
    return ca.Sparsity(*pattern.shape, pattern.starts.tolist(), pattern.rows.tolist())


def _caching_last(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """`function`, which is not evaluated twice in a row at the same point."""
    cache: dict[bytes, np.ndarray] = {}

    def cached(z: np.ndarray) -> np.ndarray:
        key = z.tobytes()
        if key not in cache:
            cache.clear()
            cache[key] = function(z.copy())
        return cache[key]

    return cached
