"""The terms of an equation with delays: how late each is, and which are multiples of each other.

Terms are compared by their values at a few random points. What holds there is taken to hold by the model's form.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ...modeling.expressions._algebra import substitute
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import fold, symbols
from ...modeling.models._delays import delay_operands, undelayed
from ...modeling.models._model_data import ModelData

SAME_VALUE = 1e-11  # values that differ by a smaller share are equal but for rounding
_POINTS = 4
_STATE_RANGE = (0.1, 0.9)  # of the random states and controls
_PARAMETER_FACTORS = (0.8, 1)  # the range of the random factor on each parameter
_VARIED_FROM_ZERO = 0.1  # stands for a parameter that is 0 but will be varied. Any other 0 stays so.
_ANY_LEVEL = 0.25  # for the states and controls in a ratio from which they cancel


def additive_terms(expression: Expr) -> list[Expr]:
    """What is added up in it, each with its sign. A factor without states, and any divisor, is multiplied in."""

    def visit(node: Expr, terms_by_arg: list[list[Expr]]) -> list[Expr]:
        if node.op == "add":
            return terms_by_arg[0] + terms_by_arg[1]
        if node.op == "subtract":
            return terms_by_arg[0] + [-term for term in terms_by_arg[1]]
        if node.op == "negative":
            return [-term for term in terms_by_arg[0]]
        if node.op == "divide" and len(terms_by_arg[0]) > 1:
            return [term / node.args[1] for term in terms_by_arg[0]]
        if node.op == "multiply":
            for side, terms in enumerate(terms_by_arg):
                factor = node.args[1 - side]
                if len(terms) > 1 and not _has_states(factor) and _has_states(node.args[side]):
                    return [factor * term for term in terms]
        return [node]

    return fold([expression], visit)[0]


def _has_states(expression: Expr) -> bool:
    return any(symbol.kind == "state" for symbol in symbols([expression]))


def _is_state_or_control(node: Expr) -> bool:
    return node.op == "symbol" and node.data.kind in ("state", "control")


class TermSampler:
    """Evaluates a model's terms at rest, in a few random states, with the parameters near the model's own."""

    def __init__(self, model: ModelData, varied: Collection[str]) -> None:
        random = np.random.default_rng(0)
        numbers = model.numbers()
        self._points: dict[str, np.ndarray | float] = {}
        for name in model.symbols:
            self._points[name] = random.uniform(*_STATE_RANGE, _POINTS)
        for name in model.parameters:
            value = numbers[name]
            if value == 0 and name in varied:
                value = _VARIED_FROM_ZERO
            self._points[name] = value * random.uniform(*_PARAMETER_FACTORS)
        self._points["t"] = 0.0

    def values(self, term: Expr) -> np.ndarray:
        """Its value at each point."""
        (values,) = evaluate(undelayed([term]), self._points)
        return np.broadcast_to(values, _POINTS)

    def are_equal(self, term: Expr, other: Expr) -> bool:
        return np.allclose(self.values(term), self.values(other), rtol=SAME_VALUE, atol=0)

    def depends_on(self, rates: Sequence[Expr], name: str) -> bool:
        """Whether any of these rates, which have no delays, changes when the state `name` is doubled."""
        doubled = evaluate(rates, self._points | {name: 2 * self._points[name]})
        for rate, changed in zip(rates, doubled, strict=True):
            if not np.allclose(changed, self.values(rate), rtol=SAME_VALUE, atol=0):
                return True
        return False

    def ratio(self, term: Expr, other: Expr) -> Expr | None:
        """`term / other` as an expression of the parameters, if it is one and is not 0."""
        with np.errstate(all="ignore"):
            ratios = self.values(term) / self.values(other)
        first = ratios[0]
        is_constant = np.isfinite(ratios).all() and np.allclose(ratios, first, rtol=SAME_VALUE, atol=0)
        if first == 0 or not is_constant:
            return None
        if abs(abs(first) - 1) < SAME_VALUE:
            return as_expr(float(np.sign(first)))

        def any_level(node: Expr, _args: list[Expr]) -> Expr | None:
            return as_expr(_ANY_LEVEL) if _is_state_or_control(node) else None

        return substitute(undelayed([term / other]), any_level)[0]

    def common_lag(self, term: Expr) -> Expr | None:
        """The lag that all the states and controls in `term` have, if there is one."""

        def lags_by_length(node: Expr, by_arg: list[dict[float, Expr]]) -> dict[float, Expr]:
            if _is_state_or_control(node):
                return {0.0: as_expr(0)}
            if node.op != "delayed":
                return {length: lag for lags in by_arg for length, lag in lags.items()}
            lag = delay_operands(node.args).lag
            length = float(self.values(lag)[0])
            total_lags = {}
            for inner_length, inner_lag in by_arg[1].items():
                total_lags[_rounded(inner_length + length)] = inner_lag + lag if inner_length else lag
            return total_lags

        lags = list(fold([term], lags_by_length)[0].values())
        return lags[0] if len(lags) == 1 else None

    def lag_length(self, term: Expr) -> float | None:
        """The value of `common_lag`."""
        lag = self.common_lag(term)
        if lag is None:
            return None
        return _rounded(self.values(lag)[0])


def _rounded(length: float) -> float:
    """So that lags which differ only by rounding, as 0.1 + 0.2 and 0.3 do, compare equal."""
    return float(f"{length:.12g}")
