"""A nonlinear program made of pointwise functions and constant matrices.

With v = A z and y the kernels' outputs at v, the objective is d·z + c·y and the constraints are B z + C y.
So the Jacobian is B + C J A and the Hessian is Aᵀ H A, where J and H are block diagonal: nothing
larger than one point is ever differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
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
        """Entries in one place are added."""
        keys, places = np.unique(self.columns * height + self.rows, return_inverse=True)
        starts = np.searchsorted(keys, height * np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), (keys % max(height, 1)).tolist())
        return ca.DM(pattern, ca.DM(np.bincount(places, self.values).tolist()))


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


class Assembly(NamedTuple):
    """A sparse matrix whose entries, in order of column, are `constant` plus `mix` times the kernels' entries."""

    rows: np.ndarray
    columns: np.ndarray
    constant: np.ndarray
    mix: Sparse

    def entries(self, given: np.ndarray) -> np.ndarray:
        return self.constant + self.mix.times(given, len(self.rows))

    def symbolic(self, given: Any, height: int, width: int) -> Any:
        entries = ca.mac(self.mix.matrix(len(self.rows), given.numel()), given, ca.DM(self.constant.tolist()))
        starts = np.searchsorted(self.columns, np.arange(width + 1))
        return ca.sparsity_cast(entries, ca.Sparsity(height, width, starts.tolist(), self.rows.tolist()))


def _joined(keys: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a place in `keys` and a place in `table` that hold the same number."""
    order = np.argsort(table, kind="stable")
    starts = np.searchsorted(table[order], np.arange(max(keys.max(initial=0), table.max(initial=0)) + 2))
    counts = starts[keys + 1] - starts[keys]
    left = np.repeat(np.arange(len(keys)), counts)
    return left, order[np.arange(len(left)) + (starts[keys] - np.cumsum(counts) + counts)[left]]


def _product(left: Sparse, pattern: np.ndarray, right: Sparse) -> tuple[Sparse, np.ndarray]:
    """The terms of leftᵀ K right, for a K with entries at `pattern`, (2, entries); and the entry of K in each."""
    entry, i = _joined(pattern[0], left.rows)
    term, j = _joined(pattern[1, entry], right.rows)
    return Sparse(left.columns[i[term]], right.columns[j], left.values[i[term]] * right.values[j]), entry[term]


def _assembly(terms: Sparse, sources: np.ndarray, constant: Sparse, height: int) -> Assembly:
    keys = np.append(terms.columns * height + terms.rows, constant.columns * height + constant.rows)
    keys, places = np.unique(keys, return_inverse=True)
    fixed = np.bincount(places[len(sources) :], constant.values, len(keys)).astype(float)
    return Assembly(keys % height, keys // height, fixed, Sparse(places[: len(sources)], sources, terms.values))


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

    def _at(self, z: np.ndarray, multipliers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each block, its inputs and the weights of its outputs in the Lagrangian."""
        v = self.inputs.times(z, self._v[-1])
        weights = self.outputs.transposed_times(np.append(multipliers, 1.0), self._y[-1])
        return [(v[slice(*self._v[i : i + 2])], weights[slice(*self._y[i : i + 2])]) for i in range(len(self.blocks))]

    def gradients(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> list[list[np.ndarray]]:
        """For each block, by point: the gradient of the Lagrangian and what else `Kernel.gradient` gives."""
        parts = zip(self.blocks, self._at(z, multipliers), strict=True)
        return [
            call(kernel.mapped("gradient", len(data)), v, data, p, weights) for (kernel, data), (v, weights) in parts
        ]

    def residuals(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the Lagrangian by `z`, which the bounds' multipliers must cancel; and the constraints."""
        parts = self.gradients(z, multipliers, p)
        by_input = [part[0][:, : block.kernel.inputs].ravel() for block, part in zip(self.blocks, parts, strict=True)]
        gradient = self.inputs.transposed_times(np.concatenate(by_input), self.width)
        gradient += self.linear.transposed_times(np.append(multipliers, 1.0), self.width)
        rows = self.outputs.times(np.concatenate([part[1].ravel() for part in parts]), self.height + 1)
        return gradient, (rows + self.linear.times(z, self.height + 1))[:-1]

    @cached_property
    def _varying(self) -> list[int]:
        """The blocks that depend on the unknowns. Often the start and the end do not, and need no derivatives."""
        wired = np.split(np.bincount(self.inputs.rows, minlength=self._v[-1]) > 0, self._v[1:-1])
        blocks = enumerate(zip(self.blocks, wired, strict=True))
        return [
            i
            for i, ((kernel, data), used) in blocks
            if not i or (used.any() and (used.reshape(len(data), -1) & kernel.reads).any())
        ]

    def _pattern(self, name: str, row_starts: list[int]) -> np.ndarray:
        """Where the entries of the varying blocks' derivatives lie in the block diagonal J or H: (2, entries)."""
        parts = []
        for i in self._varying:
            (kernel, data), starts = self.blocks[i], np.array([[row_starts[i]], [self._v[i]]])
            strides = np.array([[(row_starts[i + 1] - row_starts[i]) // len(data)], [kernel.inputs]])
            corners = starts + strides * np.arange(len(data))
            parts.append((corners[:, :, None] + kernel.pattern(name)[:, None]).reshape(2, -1))
        return np.hstack(parts)

    @cached_property
    def jacobian(self) -> Assembly:
        """Of the constraints, with the objective's gradient as a last row."""
        by_output = Sparse(self.outputs.columns, self.outputs.rows, self.outputs.values)
        return _assembly(
            *_product(by_output, self._pattern("jacobian", self._y), self.inputs), self.linear, self.height + 1
        )

    @cached_property
    def hessian(self) -> Assembly:
        """The upper triangle of the Lagrangian's."""
        terms, sources = _product(self.inputs, self._pattern("hessian", self._v), self.inputs)
        upper = terms.rows <= terms.columns
        return _assembly(
            Sparse(*(part[upper] for part in terms)), sources[upper], Entries().scaled(None, None), self.width
        )

    def derivatives(self, z: np.ndarray, multipliers: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of `jacobian` and of `hessian`."""
        first, second, at = [], [], self._at(z, multipliers)
        for i in self._varying:
            (kernel, data), (v, weights) = self.blocks[i], at[i]
            first.append(call(kernel.mapped("jacobian", len(data)), v, data, p)[0].ravel())
            second.append(call(kernel.mapped("hessian", len(data)), v, data, p, weights)[0].ravel())
        return self.jacobian.entries(np.concatenate(first)), self.hessian.entries(np.concatenate(second))

    def given(self, p: np.ndarray) -> np.ndarray:
        """The parameters of `functions`: `p`, what the constant blocks add to each row, and the others' data."""
        y = np.zeros(self._y[-1])
        for i, (kernel, data) in enumerate(self.blocks):
            if i not in self._varying:
                own, v = slice(*self._y[i : i + 2]), np.zeros(len(data) * kernel.inputs)
                y[own] = call(kernel.mapped("gradient", len(data)), v, data, p, y[own])[1].ravel()
        others = [self.blocks[i].data.ravel() for i in self._varying]
        return np.concatenate([p, self.outputs.times(y, self.height + 1), *others])

    def functions(self, numbers: int) -> dict[str, Any]:
        """The program and its derivatives as CasADi functions, for a `p` of so many numbers."""
        self._functions = self._functions or self._build(numbers)
        return self._functions

    def _build(self, numbers: int) -> dict[str, Any]:
        blocks, height, width = [self.blocks[i] for i in self._varying], self.height, self.width
        varying = np.isin(np.arange(len(self.blocks)), self._varying)
        inputs, outputs = (np.repeat(varying, np.diff(ends)) for ends in (self._v, self._y))
        a = self.inputs.only(inputs, 0).matrix(int(inputs.sum()), width)
        c = self.outputs.only(outputs, 1).matrix(height + 1, int(outputs.sum()))

        sizes = np.cumsum([0, numbers, height + 1] + [data.size for _, data in blocks]).tolist()
        z, given = ca.MX.sym("x", width), ca.MX.sym("p", sizes[-1])
        sigma, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", height)
        p, constant, *data = ca.vertsplit(given, sizes)
        v = _split(ca.mtimes(a, z), [len(data) * kernel.inputs for kernel, data in blocks])
        weights = _split(
            ca.mtimes(c.T, ca.vcat([multipliers, sigma])), [len(data) * kernel.outputs for kernel, data in blocks]
        )
        y, first, second = map(ca.vcat, zip(*map(partial(_apply, p), blocks, v, data, weights), strict=True))

        rows = [0, height, height + 1]
        g, f = ca.vertsplit(ca.mac(c, y, ca.mac(self.linear.matrix(height + 1, width), z, constant)), rows)
        jacobian, gradient = ca.vertsplit(self.jacobian.symbolic(first, height + 1, width), rows)
        return {
            "nlp": ca.Function("nlp", [z, given], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [z, given], [f, ca.densify(gradient).T]),
            "jac_g": ca.Function("jac_g", [z, given], [g, jacobian]),
            "hess_lag": ca.Function(
                "hess_lag", [z, given, sigma, multipliers], [self.hessian.symbolic(second, width, width)]
            ),
        }


def _split(column: Any, sizes: list[int]) -> list[Any]:
    column = ca.densify(column)
    return ca.vertsplit(column, np.cumsum([0, *sizes]).tolist()) if len(sizes) > 1 else [column]


def _apply(p: Any, block: Block, v: Any, data: Any, weights: Any) -> list[Any]:
    """As columns: a block's outputs, the entries of their Jacobian, and those of the Hessian of their weighted sum."""
    kernel, count = block.kernel, len(block.data)
    if count > 1:
        v, data = ca.reshape(v, kernel.inputs, count), ca.reshape(data, kernel.data, count)
        weights = ca.reshape(weights, kernel.outputs, count)
    calls = (("value", [v, data, p]), ("jacobian", [v, data, p]), ("hessian", [v, data, p, weights]))
    return [ca.vec(kernel.mapped(name, count).call(arguments)[0]) for name, arguments in calls]
