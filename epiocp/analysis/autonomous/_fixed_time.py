"""A model's expressions as they are at one time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._errors import ModelError
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr, as_expr, substitute
from ...modeling._graph import pieces_and_dates, symbols
from ...modeling._values import Free

_MOST_CORNERS = 2**16  # of the box of one input's free dates


class Instant:
    """Call it on expressions for those that apply at `t`. `check_fixed` refuses the names that are free."""

    def __init__(
        self, t: float, parameters: Mapping[str, float | Free], check_fixed: Callable[[Sequence[str]], None]
    ) -> None:
        self._t = t
        self._parameters = parameters
        self._check_fixed = check_fixed
        self.deciding: set[str] = set()  # the parameters at other values of which another piece might apply

    def __call__(self, roots: Sequence[Expr]) -> list[Expr]:
        """A history plays no part at rest, and need have no value at `t`."""
        roots = substitute(roots, lambda node, args: Expr(node.op, tuple(args[:3])) if node.op == "delayed" else None)
        return substitute(roots, self._change)

    def _change(self, node: Expr, args: list[Expr]) -> Expr | None:
        t = self._t
        if node.op == "symbol" and node.data.kind == "time":
            return as_expr(t)
        if node.op == "series":
            if t < node.data.times[0] or (node.data.kind == "linear" and t > node.data.times[-1]):
                raise self._no_value(f"The series `{node}`")
            return as_expr(float(evaluate([node], {"t": t})[0]))
        if node.op == "piecewise":
            if t < node.data[0]:
                raise self._no_value(f"`{node}`")
            return args[int(np.searchsorted(node.data, t, side="right"))]
        return self._dated(node, *pieces_and_dates(args)) if node.op == "dated" else None

    def _no_value(self, what: str) -> ModelError:
        return ModelError(f'{what} has no value at t = {self._t:g}. Choose a time with at={{"t": ...}}.')

    def _dated(self, node: Expr, pieces: Sequence[Expr], dates: Sequence[Expr]) -> Expr:
        """The piece that applies. A date may be free if every piece that could apply is the same."""
        given = {symbol.name: self._parameters[symbol.name] for symbol in symbols(dates)}
        ends = [(v.lower, v.upper) if isinstance(v, Free) else (v,) for v in given.values()]
        corners = np.array(list(itertools.islice(itertools.product(*ends), _MOST_CORNERS)))  # (corner, parameter)
        times = evaluate(dates, dict(zip(given, corners.T, strict=True)))
        passed = np.sum([np.broadcast_to(time <= self._t, len(corners)) for time in times], axis=0)
        candidates = pieces[max(passed.min() - 1, 0) : passed.max()]
        if not passed.min() or len(corners) == _MOST_CORNERS or not self._alike(candidates):
            self._check_fixed(list(given))
        if not candidates:
            raise self._no_value(f"`{node}`")
        names = [{symbol.name for symbol in symbols([piece])} for piece in candidates]
        self.deciding |= set(given) | (set.union(*names) - set.intersection(*names))
        return candidates[0]

    def _alike(self, pieces: Sequence[Expr]) -> bool:
        """Whether they are equal at the parameters' values, in a state that is nothing special."""
        random = np.random.default_rng(0)
        values = {symbol.name: random.uniform() for symbol in symbols(pieces)}
        values |= {name: value for name, value in self._parameters.items() if isinstance(value, float)}
        return len(pieces) == 1 or np.ptp(evaluate(pieces, values)) == 0
