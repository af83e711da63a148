"""A model's expressions as they are at one time: t becomes a number, and each input that changes becomes one piece."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..._errors import ModelError
from ...modeling.expressions._algebra import substitute
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import pieces_and_dates, symbols
from ...modeling.expressions._values import Free
from ...modeling.models._model_data import ModelData
from ._arguments import check_fixed

_MOST_CORNERS = 2**16  # of the box of one input's free dates: with more, the dates must be given


class FixedTime:
    """The time `t` at which a model's rates are read: the user's, or else 0."""

    def __init__(self, model: ModelData, time: float | None, subject: str) -> None:
        self.t = time or 0.0
        self.is_given = time is not None
        # The parameters at other values of which another piece might apply, in the expressions read so far.
        self.deciding_parameters: set[str] = set()
        self._model = model
        self._subject = subject

    def apply(self, expressions: Sequence[Expr]) -> list[Expr]:
        """The expressions with nothing in them that changes with time."""
        expressions = substitute(expressions, _without_history)
        return substitute(expressions, self._replacement)

    def _replacement(self, node: Expr, args: list[Expr]) -> Expr | None:
        if node.op == "symbol" and node.data.kind == "time":
            return as_expr(self.t)
        if node.op == "series":
            return self._series_value(node)
        if node.op == "piecewise":
            return self._current_piece(node, args)
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            return self._current_dated_piece(node, pieces, dates)
        return None

    def _series_value(self, node: Expr) -> Expr:
        series = node.data
        has_ended = series.kind == "linear" and self.t > series.times[-1]
        if self.t < series.times[0] or has_ended:
            raise self._no_value(f"The series `{node}`")
        (value,) = evaluate([node], {"t": self.t})
        return as_expr(float(value))

    def _current_piece(self, node: Expr, args: list[Expr]) -> Expr:
        breaks = node.data
        if self.t < breaks[0]:
            raise self._no_value(f"`{node}`")
        return args[int(np.searchsorted(breaks, self.t, side="right"))]

    def _current_dated_piece(self, node: Expr, pieces: Sequence[Expr], dates: Sequence[Expr]) -> Expr:
        """The piece that applies. A date may be free if every piece that could apply is the same."""
        date_parameters = [symbol.name for symbol in symbols(dates)]
        passed = self._dates_passed(dates, date_parameters)
        candidates = pieces[max(passed.min() - 1, 0) : passed.max()]
        may_not_have_begun = passed.min() == 0
        if may_not_have_begun or len(passed) == _MOST_CORNERS or not self._are_equal(candidates):
            check_fixed(self._model, date_parameters, self._subject)
        if not candidates:
            raise self._no_value(f"`{node}`")

        names_by_piece = [{symbol.name for symbol in symbols([piece])} for piece in candidates]
        in_some_pieces_only = set.union(*names_by_piece) - set.intersection(*names_by_piece)
        self.deciding_parameters |= set(date_parameters) | in_some_pieces_only
        return candidates[0]

    def _dates_passed(self, dates: Sequence[Expr], parameters: list[str]) -> np.ndarray:
        """How many of the dates have passed, at each corner of the box in which their parameters lie."""
        values = [self._model.parameters[name] for name in parameters]
        extremes = [(value.lower, value.upper) if isinstance(value, Free) else (value,) for value in values]
        some_corners = itertools.islice(itertools.product(*extremes), _MOST_CORNERS)
        corners = np.array(list(some_corners))  # (corner, parameter)
        times = evaluate(dates, dict(zip(parameters, corners.T, strict=True)))
        has_passed = [np.broadcast_to(time <= self.t, len(corners)) for time in times]
        return np.sum(has_passed, axis=0)

    def _are_equal(self, pieces: Sequence[Expr]) -> bool:
        """Whether the pieces are equal at the parameters' values, in a random state."""
        if len(pieces) == 1:
            return True
        random = np.random.default_rng(0)
        values = {symbol.name: random.uniform() for symbol in symbols(pieces)}
        values |= {name: value for name, value in self._model.parameters.items() if isinstance(value, float)}
        return np.ptp(evaluate(pieces, values)) == 0

    def _no_value(self, what: str) -> ModelError:
        return ModelError(f'{what} has no value at t = {self.t:g}. Choose a time with at={{"t": ...}}.')


def _without_history(node: Expr, args: list[Expr]) -> Expr | None:
    """A delay's history plays no part at rest, and need have no value at the fixed time."""
    if node.op != "delayed":
        return None
    time, delayed, lag, *_history = args
    return Expr(node.op, (time, delayed, lag))
