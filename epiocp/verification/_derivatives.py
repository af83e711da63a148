"""A problem's functions and their sparse derivatives, sampled along a trajectory."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import call, stack
from ..modeling._structure import free_slots, structure
from ..simulation._piecewise import sample_times
from ._echoes import echoes

_KEPT_MAPS = 8  # a sweep asks for the same few numbers of points again and again
_LONGEST_MAP = 256  # points. Building a map takes time and memory in proportion, so more are taken in turn.


class Mapped:
    """A CasADi function of (unknowns, data, p), at any number of points with one `p`."""

    def __init__(self, function: Any) -> None:
        self._function, self._maps = function, dict[int, Any]()

    def __call__(self, unknowns: np.ndarray, data: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        """Each output, with the leading axes of `unknowns`."""
        shape = unknowns.shape[:-1]
        total = int(np.prod(shape))
        count = min(total, _LONGEST_MAP)
        if count not in self._maps:
            if len(self._maps) == _KEPT_MAPS:
                del self._maps[next(iter(self._maps))]
            self._maps[count] = self._function.map(count, [False, False, True], [False] * self._function.n_out())
        if total == count:
            return [part.reshape(*shape, part.size // count) for part in call(self._maps[count], unknowns, data, p)]
        unknowns, data = unknowns.reshape(total, unknowns.shape[-1]), data.reshape(total, data.shape[-1])
        results = [np.empty((total, self._function.nnz_out(i))) for i in range(self._function.n_out())]
        for first in [*range(0, total - count, count), total - count]:
            some = slice(first, first + count)
            for result, part in zip(results, call(self._maps[count], unknowns[some], data[some], p), strict=True):
                result[some] = part.reshape(result[some].shape)
        return [result.reshape(*shape, result.shape[1]) for result in results]


class Pattern:
    """Some entries of a sparse matrix, in order of column. `place` finds them among all its entries."""

    def __init__(self, place: slice, rows: np.ndarray, columns: np.ndarray, width: int) -> None:
        self.place, self.rows, self.columns, self.width = place, rows, columns, width
        self._filled, self._firsts = np.unique(columns, return_index=True)

    def gathered(self, terms: np.ndarray) -> np.ndarray:
        """The sum of `terms`, (..., entries), over each column: (..., width)."""
        if len(self._filled) == self.width > 0:
            return np.add.reduceat(terms, self._firsts, axis=-1)
        result = np.zeros((*terms.shape[:-1], self.width))
        if len(self._filled):
            result[..., self._filled] = np.add.reduceat(terms, self._firsts, axis=-1)
        return result

    def pull(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transposed matrix times `weights`. A weight of 0 cancels even an infinite entry."""
        chosen = weights[..., self.rows]
        result = self.gathered(entries[..., self.place] * chosen)
        return (
            self.gathered(np.where(chosen == 0, 0, entries[..., self.place] * chosen))
            if np.isnan(result).any()
            else result
        )


def nonzeros(matrix: Any) -> Any:
    """The entries of a sparse matrix, as a column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)) if matrix.nnz() else ca.SX(0, 1)


def _jacobian(y: Any, groups: list[Any]) -> tuple[Any, list[Pattern]]:
    """The entries of the Jacobian of `y`, and their pattern by each group of symbols."""
    jacobian = ca.jacobian(y, stack(groups))
    rows, columns = np.array(jacobian.sparsity().get_triplet(), dtype=int).reshape(2, -1)
    starts = np.cumsum([0] + [group.numel() for group in groups])
    places = [slice(*np.searchsorted(columns, starts[i : i + 2]).tolist()) for i in range(len(groups))]
    parts = zip(places, starts, np.diff(starts).tolist(), strict=False)
    return nonzeros(jacobian), [Pattern(at, rows[at], columns[at] - start, width) for at, start, width in parts]


class Local(NamedTuple):
    """`Derivatives`' outputs and the entries of their derivatives, each (segments, samples, ...)."""

    values: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Derivatives:
    """The outputs (f, L, the totals' integrands, the path constraints' excesses), of the needed states.

    H is their sum, weighted by (the costates, 1, the totals' prices, the path constraints' densities).
    `by_value` is by the free values, the final time aside, and then by time.
    """

    def __init__(self, definition: Definition) -> None:
        fn, form = self._fn, self._form = definition.functions, structure(definition)
        self.echoes = echoes(definition)
        rows, slots = form.needed.tolist(), ca.vertsplit(fn.p)
        self.free = free_slots(definition)[: len(definition.free) - ("final_time" in definition.free)]
        self._x, self._values = fn.x[rows], stack([*(slots[i] for i in self.free), fn.t])
        self._limited = fn.compile([*form.totals("left"), *form.excesses("path")])
        y = stack([fn.f[rows], fn.running_cost, self._limited])
        self.path = slice(y.numel() - len(form.kinds["path"]), y.numel())
        first, (self.by_state, self.by_control, self.by_value) = _jacobian(y, [self._x, fn.u, self._values])

        second, own = ca.SX(0, 1), np.zeros(0, dtype=int)
        if len(self.by_control.rows):
            every, (pattern,) = _jacobian(first[self.by_control.place], [fn.u])
            diagonal = np.flatnonzero(self.by_control.columns[pattern.rows] == pattern.columns)
            second, own = (every[diagonal.tolist()] if len(diagonal) else second), pattern.rows[diagonal]
        self.curvature = Pattern(slice(None), self.by_control.rows[own], self.by_control.columns[own], fn.u.numel())
        self._inputs = [stack([self._x, fn.u]), stack([fn.t, fn.c]), fn.p]
        self._all = Mapped(ca.Function("local", self._inputs, [ca.densify(y), first, second]))

    def _data(self, edges: np.ndarray, count: int) -> np.ndarray:
        regimes = np.repeat(self._fn.regime((edges[:-1] + edges[1:]) / 2), count, axis=0)
        return np.column_stack([sample_times(edges, count).ravel(), regimes])

    def along(self, p: np.ndarray, edges: np.ndarray, x: np.ndarray, u: np.ndarray, past: Any = None) -> Local:
        """`x` and `u` are at the Chebyshev points of each segment. Delayed states are read from `past`, if given."""
        u = self.echoes.filled(edges, x if past is None else past, u)
        return Local(*self._all(np.concatenate([x, u], axis=2), self._data(edges, x.shape[1]), p))

    def of_controls(self, edges: np.ndarray, local: Local, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of H by each control, with those that come through its links."""
        first, second = self.by_control.pull(local.first, weights), self.curvature.pull(local.second, weights)
        return self.echoes.folded(edges, first), self.echoes.folded(edges, second)

    @cached_property
    def _constraints(self) -> Mapped:
        return Mapped(ca.Function("limited", self._inputs, [ca.densify(self._limited)]))

    def limited(self, p: np.ndarray, edges: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Only the last outputs: the totals' integrands and the path constraints' excesses."""
        if not self._limited.numel():
            return np.zeros((*x.shape[:2], 0))
        u = self.echoes.filled(edges, x, u)
        return self._constraints(np.concatenate([x, u], axis=2), self._data(edges, x.shape[1]), p)[0]

    @cached_property
    def instants(self) -> Instants:
        """(The terminal cost, then the excess of each `end` and `at` constraint, then the totals' limits.)"""
        fn, form = self._fn, self._form
        y = stack([fn.terminal_cost, fn.compile([*form.excesses("end"), *form.excesses("at"), *form.totals("right")])])
        return Instants(self._fn, y, self._x, self._values)

    @cached_property
    def jumps(self) -> Instants:
        return Instants(self._fn, self._fn.jump[self._form.needed.tolist()], self._x, self._values)

    @cached_property
    def initial(self) -> Instants:
        return Instants(self._fn, self._fn.initial[self._form.needed.tolist()], self._x, self._values)


class Instants:
    """Outputs of the states at single times."""

    def __init__(self, fn: Any, y: Any, x: Any, values: Any) -> None:
        first, (self.by_state, self.by_value) = _jacobian(y, [x, values])
        self._fn = fn
        self._all = Mapped(ca.Function("instant", [x, stack([fn.t, fn.c, fn.fires]), fn.p], [ca.densify(y), first]))

    def at(self, p: np.ndarray, t: np.ndarray, inside: np.ndarray, x: np.ndarray, fires: Any = 0) -> list[np.ndarray]:
        """The outputs and the entries of their derivatives, by time. `inside` picks the regime of each."""
        flags = np.broadcast_to(fires, (len(t), self._fn.fires.numel()))
        return self._all(x, np.column_stack([t, self._fn.regime(inside), flags]), p)


def derivatives(definition: Definition) -> Derivatives:
    return definition.cached(("derivatives", *definition.free), lambda: Derivatives(definition))
