"""A nonlinear program made of pointwise functions and constant matrices, and IPOPT's answer to it.

With v = A z and y the kernels' outputs at v, the objective is d·z + c·y and the constraints are B z + C y.
So the Jacobian is B + C J A and the Hessian is Aᵀ H A, where J and H are block diagonal: nothing
larger than one point is ever differentiated.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._functions import call
from ._kernels import Kernel

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the user's folder is not meant for us
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-11,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "acceptable_iter": 8,
    "diverging_iterates_tol": 1e15,
}


class Entries:
    """A sparse matrix, gathered as arrays of rows, columns and values. A row or column of -1 is dropped."""

    def __init__(self) -> None:
        self._parts: list[list[np.ndarray]] = [[np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)], [np.zeros(0)]]

    def add(self, rows: Any, columns: Any, values: Any = 1.0) -> None:
        arrays = np.broadcast_arrays(rows, columns, values)
        keep = (arrays[0] >= 0) & (arrays[1] >= 0) & (arrays[2] != 0)
        for part, array in zip(self._parts, arrays, strict=True):
            part.append(array[keep])

    def scaled(self, rows: np.ndarray | None, columns: np.ndarray | None) -> Sparse:
        i, j, values = map(np.concatenate, self._parts)
        values = values if rows is None else values / rows[i]
        return Sparse(i, j, values if columns is None else values * columns[j])


class Sparse(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def times(self, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], size)

    def transposed_times(self, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.columns, self.values * vector[self.rows], size)

    def matrix(self, height: int, width: int) -> Any:
        order = np.argsort(self.columns * height + self.rows)
        starts = np.searchsorted(self.columns[order], np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), self.rows[order].tolist())
        return ca.DM(pattern, ca.DM(self.values[order].tolist()))


class Block(NamedTuple):
    """A kernel at `len(data)` points."""

    kernel: Kernel
    data: np.ndarray


class Answer(NamedTuple):
    status: str
    iterations: int
    z: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray


@dataclass(eq=False)
class Nlp:
    """The program, in scaled unknowns. The objective is row `height` of `outputs`, after the constraints."""

    blocks: list[Block]
    inputs: Sparse  # A
    linear: Sparse  # B, and d
    outputs: Sparse  # C, and c
    width: int
    height: int

    def __post_init__(self) -> None:
        self._v = np.cumsum([0] + [len(data) * kernel.inputs for kernel, data in self.blocks]).tolist()
        self._y = np.cumsum([0] + [len(data) * kernel.outputs for kernel, data in self.blocks]).tolist()
        self._functions: dict[str, Any] = {}
        self._solvers: dict[Any, Any] = {}

    def gradients(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> list[list[np.ndarray]]:
        """For each block, by point: the gradient of the Lagrangian and what else `Kernel.gradient` gives."""
        v = self.inputs.times(z, self._v[-1])
        weights = self.outputs.transposed_times(np.append(multipliers, 1.0), self._y[-1])
        return [
            call(
                kernel.mapped("gradient", len(data)),
                v[self._v[i] : self._v[i + 1]],
                data,
                p,
                weights[self._y[i] : self._y[i + 1]],
            )
            for i, (kernel, data) in enumerate(self.blocks)
        ]

    def stationarity(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian by `z`, which the bounds' multipliers must cancel."""
        parts = zip(self.blocks, self.gradients(z, multipliers, p), strict=True)
        by_input = np.concatenate([gradient[:, : block.kernel.inputs].ravel() for block, (gradient, *_) in parts])
        return self.inputs.transposed_times(by_input, self.width) + self.linear.transposed_times(
            np.append(multipliers, 1.0), self.width
        )

    def _build(self, numbers: int) -> dict[str, Any]:
        sizes = np.cumsum([0, numbers] + [data.size for _, data in self.blocks]).tolist()
        z, given = ca.MX.sym("x", self.width), ca.MX.sym("p", sizes[-1])
        sigma, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", self.height)
        a = self.inputs.matrix(self._v[-1], self.width)
        b, d = ca.vertsplit(self.linear.matrix(self.height + 1, self.width), [0, self.height, self.height + 1])
        both = self.outputs.matrix(self.height + 1, self._y[-1])
        c, objective = ca.vertsplit(both, [0, self.height, self.height + 1])
        p, *data = ca.vertsplit(given, sizes)
        v = ca.vertsplit(ca.densify(ca.mtimes(a, z)), self._v)
        weights = ca.vertsplit(ca.densify(ca.mtimes(both.T, ca.vcat([multipliers, sigma]))), self._y)
        values, first, second = [], [], []
        for (kernel, rows), v_i, q_i, w_i in zip(self.blocks, v, data, weights, strict=True):
            count = len(rows)
            args = [ca.reshape(v_i, kernel.inputs, count), ca.reshape(q_i, kernel.data, count), p]
            values.append(ca.vec(kernel.mapped("value", count).call(args)[0]))
            args.append(ca.reshape(w_i, kernel.outputs, count))
            for name, arguments, parts in (("jacobian", args[:3], first), ("hessian", args, second)):
                pattern = (
                    ca.diagcat(*[getattr(kernel, name).sparsity_out(0)])
                    if count == 1
                    else ca.kron(ca.Sparsity.diag(count), getattr(kernel, name).sparsity_out(0))
                )
                parts.append(
                    ca.sparsity_cast(kernel.mapped(name, count).call(arguments)[0], pattern)
                    if pattern.nnz()
                    else ca.MX(pattern)
                )
        y, jacobian = ca.vcat(values), ca.dcat(first)
        f, g = (
            ca.densify(ca.mac(objective, y, ca.densify(ca.mtimes(d, z)))),
            ca.densify(ca.mac(c, y, ca.densify(ca.mtimes(b, z)))),
        )
        gradient = ca.mac(ca.mtimes(objective, jacobian), a, ca.densify(d)).T
        hessian = ca.triu(ca.mtimes(ca.mtimes(a.T, ca.dcat(second)), a))
        return {
            "nlp": ca.Function("nlp", [z, given], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [z, given], [f, gradient]),
            "jac_g": ca.Function("jac_g", [z, given], [g, ca.plus(b, ca.mtimes(ca.mtimes(c, jacobian), a))]),
            "hess_lag": ca.Function("hess_lag", [z, given, sigma, multipliers], [hessian]),
        }

    def _solver(self, numbers: int, options: dict[str, Any]) -> Any:
        key = tuple(options.items())
        if key not in self._solvers:
            self._functions = self._functions or self._build(numbers)
            settings = {name: function for name, function in self._functions.items() if name != "nlp"}
            settings |= {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False, "inputs_check": False}
            settings |= {"show_eval_warnings": False, "ipopt": _OPTIONS | options}
            self._solvers = {key: ca.nlpsol("ipopt", "ipopt", self._functions["nlp"], settings)}
        return self._solvers[key]

    def solve(
        self,
        start: Answer,
        p: np.ndarray,
        bounds: tuple[np.ndarray, ...],
        options: dict[str, Any],
        deadline: float,
    ) -> Answer:
        """Run IPOPT. `bounds` are the lower and upper ones of the unknowns, then of the constraints."""
        if math.isfinite(deadline):
            options = options | {"max_wall_time": max(deadline - time.perf_counter(), 1e-3)}
        solver = self._solver(len(p), options)
        given = np.concatenate([p, *(data.ravel() for _, data in self.blocks)])
        z, multipliers, bound_multipliers = np.array(start.z), np.zeros(self.height), np.zeros(self.width)
        inputs = [start.z, given, *bounds, start.bound_multipliers, start.multipliers]
        buffer, run = solver.buffer()
        for index, array in enumerate(inputs):
            buffer.set_arg(index, array.data)
        for index, array in ((0, z), (3, bound_multipliers), (4, multipliers)):
            buffer.set_res(index, array.data)
        run()
        stats = buffer.stats()
        if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi catches Ctrl-C inside IPOPT and reports it like this
        return Answer(stats["return_status"], max(stats.get("iter_count", 0), 0), z, multipliers, bound_multipliers)
