"""A nonlinear program made of pointwise functions and constant matrices.

With v = A z and y the kernels' outputs at v, the objective is d·z + c·y and the constraints are B z + C y.
So the Jacobian is B + C J A and the Hessian is Aᵀ H A, where J and H are block diagonal: nothing
larger than one point is ever differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._functions import call
from ._kernels import Kernel


class Entries:
    """A sparse matrix, gathered as arrays of rows, columns and values. A row or column of -1 is dropped."""

    def __init__(self) -> None:
        self._parts: list[list[np.ndarray]] = [[np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)], [np.zeros(0)]]

    def add(self, rows: Any, columns: Any, values: Any = 1.0) -> None:
        if not (np.size(rows) and np.size(columns)):
            return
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

    def only(self, marked: np.ndarray, axis: int) -> Sparse:
        """The marked rows (axis 0) or columns, renumbered."""
        parts = [part[marked[self[axis]]] for part in self]
        parts[axis] = (np.cumsum(marked) - 1)[parts[axis]]
        return Sparse(*parts)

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


def _split(column: Any, sizes: list[int]) -> list[Any]:
    column = ca.densify(column)
    return ca.vertsplit(column, np.cumsum([0, *sizes]).tolist()) if len(sizes) > 1 else [column]


def _apply(p: Any, block: Block, v: Any, data: Any, weights: Any) -> list[Any]:
    """A block's outputs as a column, their Jacobian, and the Hessian of their weighted sum."""
    kernel, count = block.kernel, len(block.data)
    if count > 1:
        v, data = ca.reshape(v, kernel.inputs, count), ca.reshape(data, kernel.data, count)
        weights = ca.reshape(weights, kernel.outputs, count)
    results = [ca.vec(kernel.mapped("value", count).call([v, data, p])[0])]
    for name, arguments in (("jacobian", [v, data, p]), ("hessian", [v, data, p, weights])):
        pattern = ca.kron(ca.Sparsity.diag(count), getattr(kernel, name).sparsity_out(0))
        blank = pattern.nnz() == 0
        results.append(
            ca.MX(pattern) if blank else ca.sparsity_cast(kernel.mapped(name, count).call(arguments)[0], pattern)
        )
    return results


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
        self.solvers: dict[Any, Any] = {}  # kept for the next solve with other numbers
        self._functions: dict[str, Any] = {}

    def _gradient(self, index: int, v: np.ndarray, weights: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        kernel, data = self.blocks[index]
        inputs, outputs = slice(*self._v[index : index + 2]), slice(*self._y[index : index + 2])
        return call(kernel.mapped("gradient", len(data)), v[inputs], data, p, weights[outputs])

    def gradients(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> list[list[np.ndarray]]:
        """For each block, by point: the gradient of the Lagrangian and what else `Kernel.gradient` gives."""
        v = self.inputs.times(z, self._v[-1])
        weights = self.outputs.transposed_times(np.append(multipliers, 1.0), self._y[-1])
        return [self._gradient(index, v, weights, p) for index in range(len(self.blocks))]

    def stationarity(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian by `z`, which the bounds' multipliers must cancel."""
        parts = zip(self.blocks, self.gradients(z, multipliers, p), strict=True)
        by_input = np.concatenate([gradient[:, : block.kernel.inputs].ravel() for block, (gradient, *_) in parts])
        linear = self.linear.transposed_times(np.append(multipliers, 1.0), self.width)
        return self.inputs.transposed_times(by_input, self.width) + linear

    @cached_property
    def _varying(self) -> list[bool]:
        """Whether each block depends on the unknowns. Often the start and the end do not, and need no derivatives."""
        wired = np.bincount(self.inputs.rows, minlength=self._v[-1]) > 0
        blocks = zip(self.blocks[1:], np.split(wired, self._v[1:-1])[1:], strict=True)
        return [True] + [bool((used.reshape(len(data), -1) & kernel.reads).any()) for (kernel, data), used in blocks]

    def given(self, p: np.ndarray) -> np.ndarray:
        """The solver's parameters: `p`, what the blocks that do not vary add to each row, and the others' data."""
        v, y = np.zeros(self._v[-1]), np.zeros(self._y[-1])
        for index, varying in enumerate(self._varying):
            if not varying:
                y[self._y[index] : self._y[index + 1]] = self._gradient(index, v, y, p)[1].ravel()
        data = [block.data.ravel() for block in compress(self.blocks, self._varying)]
        return np.concatenate([p, self.outputs.times(y, self.height + 1), *data])

    def functions(self, numbers: int) -> dict[str, Any]:
        """The program and its derivatives as CasADi functions, for a `p` of so many numbers."""
        self._functions = self._functions or self._build(numbers)
        return self._functions

    def _build(self, numbers: int) -> dict[str, Any]:
        blocks, rows = list(compress(self.blocks, self._varying)), [0, self.height, self.height + 1]
        inputs, outputs = (np.repeat(self._varying, np.diff(ends)) for ends in (self._v, self._y))
        a = self.inputs.only(inputs, 0).matrix(int(inputs.sum()), self.width)
        linear = self.linear.matrix(self.height + 1, self.width)
        both = self.outputs.only(outputs, 1).matrix(self.height + 1, int(outputs.sum()))
        (b, d), (c, objective) = ca.vertsplit(linear, rows), ca.vertsplit(both, rows)

        sizes = np.cumsum([0, numbers, self.height + 1] + [data.size for _, data in blocks]).tolist()
        z, given = ca.MX.sym("x", self.width), ca.MX.sym("p", sizes[-1])
        sigma, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", self.height)
        p, constant, *data = ca.vertsplit(given, sizes)
        v = _split(ca.mtimes(a, z), [len(data) * kernel.inputs for kernel, data in blocks])
        weights = ca.mtimes(both.T, ca.vcat([multipliers, sigma]))
        weights = _split(weights, [len(data) * kernel.outputs for kernel, data in blocks])
        values, first, second = zip(*map(partial(_apply, p), blocks, v, data, weights), strict=True)
        if len(blocks) > 1:
            values, first, second = (ca.vcat(values),), (ca.dcat(first),), (ca.dcat(second),)
        g, f = ca.vertsplit(ca.mac(both, values[0], ca.mac(linear, z, constant)), rows)
        gradient = ca.mac(ca.mtimes(objective, first[0]), a, ca.densify(d)).T
        jacobian = ca.plus(b, ca.mtimes(ca.mtimes(c, first[0]), a))
        hessian = ca.triu(ca.mtimes(ca.mtimes(a.T, second[0]), a))
        return {
            "nlp": ca.Function("nlp", [z, given], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [z, given], [f, gradient]),
            "jac_g": ca.Function("jac_g", [z, given], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [z, given, sigma, multipliers], [hessian]),
        }

