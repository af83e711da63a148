"""What delays add to the optimality system.

A state or control at t also acts on H one lag later, unless that is past the end. So its conditions come from

    H(t) + Σ χ(t) H(t + lag),

where χ is 1 until a lag before the end, and then 0. These are the advanced terms. Without delays there are no lags,
and everything here is empty.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import sympy

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling._sympy import exact
from ...modeling.models._delays import delays
from ._algebra import WeightedTerm
from ._terms import SymbolicProblem

_SAME_LAG = 1e-12  # relative


class DelayedExpression(NamedTuple):
    expression: Any
    lag: Any
    history: Any  # what it is until the lag has passed; None for the default


def refuse_delays_at_instants(definition: Definition) -> None:
    at_one_time = [c.excess for c in definition.constraints.values() if c.kind in ("at", "end")]
    nodes = delays([definition.terminal_cost, *at_one_time])
    if nodes:
        raise ModelError(
            f"The optimality system does not cover `{nodes[0]}` in a terminal cost or a constraint at one time. It "
            "makes the costates jump one lag earlier: state it with ep.at at that time, or see solution.costates()."
        )


class SymbolicDelays:
    """A problem's delays.

    Attributes:
        indicators: By lag, from the shortest, the symbol of its χ.
        expressions: Each distinct delayed expression.
    """

    def __init__(self, problem: SymbolicProblem) -> None:
        self._problem = problem
        self.indicators = _indicators(problem)
        self.expressions = _delayed_expressions(problem)

    def advanced_terms(self, hamiltonian: Sequence[WeightedTerm]) -> list[WeightedTerm]:
        """The terms of χ H(t + lag), for each lag, that depend on the states and controls at t."""
        shifts = self._problem.shifts
        advanced = []
        for lag, indicator in self.indicators.items():
            delayed_symbols = shifts.delayed_by(lag)
            for weight, expression in hamiltonian:
                addends = sympy.Add.make_args(expression)
                delayed_part = sympy.Add(*(addend for addend in addends if addend.free_symbols & delayed_symbols))
                if delayed_part != 0:
                    later_weight = indicator * shifts.shifted(weight, lag)
                    advanced.append(WeightedTerm(later_weight, shifts.shifted(delayed_part, lag)))
        self._problem.name_inputs([term.expression for term in advanced])
        return advanced

    def indicator_functions(self) -> dict[str, Any]:
        """Each χ by name, as a piecewise function of time."""
        problem = self._problem
        return {
            indicator.name: sympy.Piecewise((1, problem.t < problem.end - lag), (0, True))
            for lag, indicator in self.indicators.items()
        }

    # In a user's derivation

    def indicator_of(self, interval: list[Any]) -> Any:
        """The meaning of `chi(0, T - tau)` or `chi(T - tau)`. Any other interval gets a symbol that matches nothing."""
        problem = self._problem
        *start, end = interval
        if start in ([], [exact(problem.definition.start_time)]):
            lag = self._as_written(problem.end - end, self.indicators)
            if lag in self.indicators:
                return self.indicators[lag]
        return sympy.Symbol(f"chi({', '.join(map(str, interval))})")

    def at_time(self, expr: Any, time: Any) -> Any | None:
        """The meaning of `S(t - tau)`. None unless `time` is t plus a constant."""
        problem = self._problem
        offset = time - problem.t
        if not (time.has(problem.t) and math.isfinite(problem.value(offset))):
            return None
        known_offsets = [shift.offset for shift in problem.shifts.by_symbol.values()]
        return problem.shifts.shifted(expr, self._as_written(offset, known_offsets))

    def _as_written(self, offset: Any, known: Collection[Any]) -> Any:
        """The one of `known` that equals it, if any. A user may give a lag by its name or by its value."""
        if offset in known:
            return offset
        value = self._problem.value
        equal = (candidate for candidate in known if math.isclose(value(candidate), value(offset), rel_tol=_SAME_LAG))
        return next(equal, offset)


def _indicators(problem: SymbolicProblem) -> dict[Any, Any]:
    sides = [side for pair in problem.sides.values() for side in pair]
    lags = problem.shifts.lags_in(sympy.Tuple(problem.running_cost, *problem.rates.values(), *sides))
    if len(lags) == 1:
        return {lags.pop(): problem.new_symbol("chi")}
    ordered = sorted(lags, key=lambda lag: (problem.value(lag), str(lag)))
    return {lag: problem.new_symbol(f"chi_{number}") for number, lag in enumerate(ordered, 1)}


def _delayed_expressions(problem: SymbolicProblem) -> list[DelayedExpression]:
    distinct = {}
    for node in delays(problem.definition.expressions):
        _, _, lag_node, *history_nodes = node.args
        expression, lag = problem.convert([node, lag_node])
        history = None
        if history_nodes:
            history = problem.shifts.shifted(problem.convert_unnamed(history_nodes)[0], -lag)
        distinct[expression] = DelayedExpression(expression, lag, history)
    return list(distinct.values())
