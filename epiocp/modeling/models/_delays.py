"""Delayed values: the node that `Model.delayed` makes, and what it comes to once its lag is a number.

Nothing evaluates a "delayed" node as it stands, so no feature can ignore a delay by accident.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..._errors import ModelError
from ..expressions._algebra import substitute
from ..expressions._evaluate import evaluate, local_line
from ..expressions._expression import Expr, TimeSeries, as_expr, elementwise
from ..expressions._graph import Symbol, pieces_and_dates, symbols, walk
from ..expressions._values import Free, number
from ._inputs import check_covers, known_dates
from ._model_data import ModelData, internal_symbol

T = TypeVar("T")


class DelayOperands(NamedTuple, Generic[T]):
    """A "delayed" node stands for `expr` at `time` - `lag`, or for `history` while that is before the start."""

    time: T
    expr: T
    lag: T
    history: T | None = None  # a node that was given none has three operands


def delay_operands(args: Sequence[T]) -> DelayOperands[T]:
    """By name: the operands of a "delayed" node, or their results in a `fold`."""
    return DelayOperands(*args)


class EarlierValue(NamedTuple):
    """The state or control `name` at t - `lag`."""

    name: str
    lag: float


def delayed_node(model: ModelData, expr: Any, lag: Any, history: Any) -> Any:
    """What `Model.delayed` returns: a node, or a group of them."""
    return elementwise(lambda *members: _single_delayed_node(model, *members), [expr, lag, history])


def _single_delayed_node(model: ModelData, given: Any, given_lag: Any, history: Any) -> Expr:
    expr = model.checked_expr(given, "A delayed expression")
    lag = _checked_lag(model, expr, given_lag)
    operands = [model.t, expr, lag]
    if history is not None:
        operands.append(model.checked_expr(history, f"The history of `{expr}`", ("time", "parameter")))
    node = Expr("delayed", tuple(operands))
    # A lag that depends on parameters keeps its node even at 0, since `with_values` may change them.
    if lag_of(node, model.parameters) == 0 and not symbols([lag]):
        return expr
    return node


def _checked_lag(model: ModelData, expr: Expr, lag: Any) -> Expr:
    what = f"The lag of `{expr}`"
    if isinstance(lag, Free):
        raise _free_lag_error(expr, lag)
    if isinstance(lag, Expr):
        return model.checked_expr(lag, f"{what}, which must be constant,", ("parameter",))
    return as_expr(number(lag, f"{what}, in the model's unit of time,"))


def _free_lag_error(expr: Expr, free: object) -> ModelError:
    return ModelError(
        f"The lag of `{expr}` cannot be free, as `{free}` is: the solvers need to know where the kinks that it "
        "carries forward lie. Give it a value, and compare several with ep.sweep."
    )


def lag_of(node: Expr, parameters: Mapping[str, float | Free]) -> float:
    """The lag of a "delayed" node as a number. It may be neither free nor negative."""
    delay = delay_operands(node.args)
    for symbol in symbols([delay.lag]):
        if isinstance(parameters[symbol.name], Free):
            raise _free_lag_error(delay.expr, symbol.name)
    (value,) = evaluate([delay.lag], parameters)
    lag = number(float(value), f"The lag of `{delay.expr}`")
    if lag < 0:
        shown = f"{lag:g}" if delay.lag.op == "number" else f"`{delay.lag}` = {lag:g}"
        raise ModelError(f"The lag of `{delay.expr}` is negative ({shown}): the future cannot act on the present.")
    return lag


def delays(roots: Iterable[Expr]) -> list[Expr]:
    """The "delayed" nodes in `roots`."""
    return [node for node in walk(roots) if node.op == "delayed"]


def undelayed(roots: Sequence[Expr]) -> list[Expr]:
    """`roots` as they are where nothing changes, so that each delayed value is the present one."""

    def present_value(node: Expr, args: list[Expr]) -> Expr | None:
        return delay_operands(args).expr if node.op == "delayed" else None

    return substitute(roots, present_value)


def initial_name(state: str) -> str:
    """The name of the parameter that stands for a state's initial value in a default history."""
    return f"initial {state}"


class Unfolding:
    """Rewrites expressions without "delayed" nodes, and without dates that are expressions.

    Each delay becomes a piecewise choice: its history until the start plus its lag, and from then on its expression
    of earlier values. Those are new symbols, of the kind "delayed", listed in `earlier_values`. A default history is in
    terms of `initial_name`s. Nested delays are unfolded from the inside out, and their lags add up.
    """

    def __init__(
        self, model: ModelData, parameters: Mapping[str, float | Free], start: float, end: float, slack: float
    ) -> None:
        self._model = model
        self._parameters = parameters
        self._start = start
        self._end = end
        self._slack = slack
        self.earlier_values: dict[str, EarlierValue] = {}  # by the name of each new symbol

    def __call__(self, roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, self._unfold)

    def dates(self, dates: Sequence[Expr]) -> np.ndarray:
        """Dates that are expressions, as numbers."""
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
            starts = tuple(self.dates(dates).tolist())
            return Expr("piecewise", (args[0], *pieces), starts)
        if node.op == "delayed":
            return self._unfold_delay(delay_operands(args), lag_of(node, self._parameters))
        return None

    def _unfold_delay(self, delay: DelayOperands[Expr], lag: float) -> Expr:
        if lag == 0:
            return delay.expr
        history = self._history(delay, lag)
        history_end = self._start + lag
        if history_end >= self._end - self._slack:
            return history
        self._check_covers(delay.expr, "delayed expression", self._start, self._end - lag)
        earlier = self._shifted(delay.expr, lag)
        return Expr("piecewise", (delay.time, history, earlier), (-math.inf, history_end))

    def _history(self, delay: DelayOperands[Expr], lag: float) -> Expr:
        """The delay's value while t - `lag` is before the start."""
        if delay.history is None:
            (history,) = substitute([delay.expr], self._value_before_start)
        else:
            history = delay.history
            self._check_covers(history, "history", self._start - lag, min(self._start, self._end - lag))
        return self._shifted(history, lag)

    def _value_before_start(self, node: Expr, _: list[Expr]) -> Expr | None:
        """By default, a state is then at its initial value, and a control is off."""
        if node.op != "symbol":
            return None
        source = self._as_earlier_value(node.data)
        if source is None:
            return None
        if source.name in self._model.controls:
            return self._model.controls[source.name].history
        initial = self._model.initial[source.name]
        if isinstance(initial, Expr):
            return initial
        return internal_symbol(initial_name(source.name), "parameter")

    def _check_covers(self, root: Expr, what: str, first: float, last: float) -> None:
        """Every input in `root` must have values from the time `first` to `last`."""
        for node in walk([root]):
            if node.op == "series":
                check_covers(node.data, f"The series `{node.data.name}` in a {what}", first, last, self._slack)
            elif node.op == "piecewise" and node.data[0] > first + self._slack:
                raise ModelError(
                    f"`{node}` has no value before t = {node.data[0]:g}; a {what} needs it from {first:g}."
                )

    def _as_earlier_value(self, symbol: Symbol) -> EarlierValue | None:
        """The state or control that `symbol` reads, and how long ago. None for time and for parameters."""
        if symbol.name in self.earlier_values:
            return self.earlier_values[symbol.name]
        if symbol.kind == "state" or symbol.is_input:
            return EarlierValue(symbol.name, lag=0.0)
        return None

    def _shifted(self, root: Expr, lag: float) -> Expr:
        """`root` at t - `lag`. An input keeps its first value before it begins."""

        def shift(node: Expr, args: list[Expr]) -> Expr | None:
            if node.op == "piecewise":
                return self._shifted_piecewise(node.data, args[1:], lag)
            if node.op == "series":
                return self._shifted_series(node.data, lag)
            if node.op == "symbol" and node.data.kind != "parameter":
                return self._shifted_symbol(node.data, lag)
            return None

        return substitute([root], shift)[0]

    def _shifted_piecewise(self, starts: Sequence[float], pieces: list[Expr], lag: float) -> Expr:
        """Pieces that the lag moves beyond the end are dropped."""
        switches = [start + lag for start in starts[1:] if start + lag < self._end - self._slack]
        if not switches:
            return pieces[0]
        kept = pieces[: len(switches) + 1]
        return Expr("piecewise", (self._model.t, *kept), (-math.inf, *switches))

    def _shifted_series(self, table: TimeSeries, lag: float) -> Expr:
        """It gains points at the start and the end, so that it covers the horizon."""
        moved = table._replace(times=tuple(np.add(table.times, lag).tolist()))
        times = np.union1d(moved.times, [self._start, self._end])
        values, _ = local_line(moved, np.clip(times, moved.times[0], moved.times[-1]))
        extended = table._replace(times=tuple(times.tolist()), values=tuple(values.tolist()))
        return Expr("series", (self._model.t,), extended)

    def _shifted_symbol(self, symbol: Symbol, lag: float) -> Expr:
        source = self._as_earlier_value(symbol)
        if source is None:  # it is time itself
            return self._model.t - lag
        earlier = EarlierValue(source.name, source.lag + lag)
        name = f"{earlier.name}(t - {earlier.lag:.13g})"
        self.earlier_values.setdefault(name, earlier)
        return internal_symbol(name, "delayed")
