"""Delayed values: the node that `Model.delayed` makes, and what it comes to once its lag is a number.

A "delayed" node has the operands time, the expression, the lag and, if one was given, the history. Nothing evaluates
it as it stands, so no feature can ignore a delay by accident.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from ._evaluate import evaluate, local_line
from ._expression import Expr, as_expr, elementwise, substitute
from ._graph import Symbol, pieces_and_dates, symbols, walk
from ._inputs import check_covers, known_dates
from ._model_data import ModelData, internal_symbol
from ._values import Free, number


class Past(NamedTuple):
    """The state or control `name` at t - `lag`."""

    name: str
    lag: float


def delayed_node(model: ModelData, expr: Any, lag: Any, history: Any) -> Any:
    def node(item: Any, own_lag: Any, own_history: Any) -> Expr:
        inner = model.checked_expr(item, "A delayed expression")
        what = f"The lag of `{inner}`"
        if isinstance(own_lag, Free):
            raise _free_lag(inner, own_lag)
        if isinstance(own_lag, Expr):
            late = model.checked_expr(own_lag, f"{what}, which must be constant,", ("parameter",))
        else:
            late = as_expr(number(own_lag, f"{what}, in the model's unit of time,"))
        args = [model.t, inner, late]
        if own_history is not None:
            args.append(model.checked_expr(own_history, f"The history of `{inner}`", ("time", "parameter")))
        result = Expr("delayed", tuple(args))
        return inner if lag_of(result, model.parameters) == 0 and not symbols([late]) else result

    return elementwise(node, [expr, lag, history])


def _free_lag(inner: Expr, free: object) -> ModelError:
    return ModelError(
        f"The lag of `{inner}` cannot be free, as `{free}` is: the solvers need to know where the kinks that it "
        "carries forward lie. Give it a value, and compare several with ep.sweep."
    )


def lag_of(node: Expr, parameters: Mapping[str, float | Free]) -> float:
    inner, lag = node.args[1:3]
    for symbol in symbols([lag]):
        if isinstance(parameters[symbol.name], Free):
            raise _free_lag(inner, symbol.name)
    value = number(float(evaluate([lag], parameters)[0]), f"The lag of `{inner}`")
    if value < 0:
        shown = f"`{lag}` = " * (lag.op != "number")
        raise ModelError(f"The lag of `{inner}` is negative ({shown}{value:g}): the future cannot act on the present.")
    return value


def delays(roots: Iterable[Expr]) -> list[Expr]:
    """The "delayed" nodes in `roots`."""
    return [node for node in walk(roots) if node.op == "delayed"]


def undelayed(roots: Sequence[Expr]) -> list[Expr]:
    """`roots` as they are where nothing changes, so that each delayed value is the present one."""
    return substitute(roots, lambda node, args: args[1] if node.op == "delayed" else None)


def initial_name(state: str) -> str:
    return f"initial {state}"


class Unfolding:
    """Rewrites expressions without "delayed" nodes, and without dates that are expressions.

    Each delay becomes a piecewise choice between its history and the expression of earlier values. Those are new
    symbols, of the kind "delayed", which `pasts` explains. A default history is in terms of `initial_name`s.
    """

    def __init__(
        self, model: ModelData, parameters: Mapping[str, float | Free], start: float, end: float, slack: float
    ) -> None:
        self._model = model
        self._parameters = parameters
        self._start = start
        self._end = end
        self._slack = slack
        self.pasts: dict[str, Past] = {}

    def __call__(self, roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, self._unfold)

    def dates(self, dates: Sequence[Expr]) -> np.ndarray:
        known = {name: value for name, value in self._parameters.items() if not isinstance(value, Free)}
        for symbol in symbols(dates):
            if symbol.name not in known:
                raise ModelError(
                    f"The date `{symbol.name}` cannot be free in a problem with delays: moving a date stretches time, "
                    "and would stretch the lags with it. Give it a value, and compare several with ep.sweep."
                )
        return known_dates(dates, known, self._slack)

    def _unfold(self, node: Expr, args: list[Expr]) -> Expr | None:
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            return Expr("piecewise", (args[0], *pieces), tuple(self.dates(dates).tolist()))
        if node.op != "delayed":
            return None
        lag = lag_of(node, self._parameters)
        inner = args[1]
        start = self._start
        if lag == 0:
            return inner
        if len(args) > 3:
            self._check_covers(args[3], "history", start - lag, min(start, self._end - lag))
        history = self._shifted(args[3] if len(args) > 3 else substitute([inner], self._at_rest)[0], lag)
        if start + lag >= self._end - self._slack:
            return history
        self._check_covers(inner, "delayed expression", start, self._end - lag)
        return Expr("piecewise", (args[0], history, self._shifted(inner, lag)), (-math.inf, start + lag))

    def _check_covers(self, root: Expr, what: str, first: float, last: float) -> None:
        for node in walk([root]):
            if node.op == "series":
                check_covers(node.data, f"The series `{node.data.name}` in a {what}", first, last, self._slack)
            elif node.op == "piecewise" and node.data[0] > first + self._slack:
                raise ModelError(
                    f"`{node}` has no value before t = {node.data[0]:g}; a {what} needs it from {first:g}."
                )

    def _past(self, symbol: Symbol) -> Past | None:
        if symbol.name in self.pasts:
            return self.pasts[symbol.name]
        return Past(symbol.name, 0.0) if symbol.kind == "state" or symbol.is_input else None

    def _at_rest(self, node: Expr, _: list[Expr]) -> Expr | None:
        if node.op != "symbol" or (past := self._past(node.data)) is None:
            return None
        if past.name in self._model.controls:
            return self._model.controls[past.name].history
        value = self._model.initial[past.name]
        return value if isinstance(value, Expr) else internal_symbol(initial_name(past.name), "parameter")

    def _shifted(self, root: Expr, lag: float) -> Expr:
        """`root` at t - `lag`. An input keeps its first value before it begins."""
        time = self._model.t

        def change(node: Expr, args: list[Expr]) -> Expr | None:
            if node.op == "piecewise":
                later = [date + lag for date in node.data[1:] if date + lag < self._end - self._slack]
                return Expr("piecewise", (time, *args[1 : len(later) + 2]), (-math.inf, *later)) if later else args[1]
            if node.op == "series":
                table = node.data._replace(times=tuple(np.add(node.data.times, lag).tolist()))
                times = np.union1d(table.times, [self._start, self._end])
                values = local_line(table, np.clip(times, table.times[0], table.times[-1]))[0]
                return Expr(
                    "series", (time,), table._replace(times=tuple(times.tolist()), values=tuple(values.tolist()))
                )
            if node.op != "symbol" or node.data.kind == "parameter":
                return None
            if (past := self._past(node.data)) is None:
                return time - lag
            name = f"{past.name}(t - {past.lag + lag:.13g})"
            self.pasts.setdefault(name, Past(past.name, past.lag + lag))
            return internal_symbol(name, "delayed")

        return substitute([root], change)[0]
