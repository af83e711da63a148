"""A user's own derivation, read from text as a paper writes it, in the symbols of the optimality system."""

from __future__ import annotations

import numbers
import re
from typing import Any

import sympy

from ..._errors import ModelError
from ...modeling._sympy import to_sympy
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._parse import parse
from ...modeling.models._model_data import internal_symbol
from ._algebra import inverse
from ._delays import SymbolicDelays
from ._terms import SymbolicProblem

_ANY_INDICATOR = internal_symbol("chi", "state")  # with several lags, only its interval says which


class DerivationReader:
    """Text is parsed into expressions of the model, in which each symbol that the system adds has a stand-in."""

    def __init__(self, problem: SymbolicProblem, delays: SymbolicDelays) -> None:
        self._problem = problem
        self._delays = delays
        self._indicators = list(delays.indicators.values())
        # By symbol, what it is short for: a piecewise input, a series, or a call such as S(t - tau).
        self._meanings = inverse(problem.input_symbols)
        for name in problem.series_names:
            self._meanings[sympy.Symbol(name)] = sympy.Function(name)(problem.t)
        self._names = self._vocabulary()

    def define(self, name: str, text: Any) -> None:
        """Add a shorthand."""
        if name in self._problem.definition.model:
            raise ModelError(f"`{name}` is already in the model, so `where` cannot define it.")
        self._names[name] = self._parse(text, f"The shorthand `{name}`")

    def read(self, given: Any, what: str) -> Any:
        """Text, a number or a SymPy expression, in SymPy. `what` names it in an error."""
        if isinstance(given, sympy.Expr):
            # Symbols with assumptions, such as being positive, do not equal plain ones of the same name.
            expr = given.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in given.free_symbols})
        else:
            (expr,) = to_sympy([self._parse(given, what)])
        return expr.xreplace(self._meanings)

    def _vocabulary(self) -> dict[str, Any]:
        """Every name that a derivation may use."""
        problem = self._problem
        model = problem.definition.model
        added = [*problem.costates.values(), *problem.multipliers.values(), *self._meanings]
        if self._indicators:
            added += [*self._indicators, problem.end]
        names = {symbol.name: internal_symbol(symbol.name, "state") for symbol in added}
        names |= model.symbols

        for number, (state, costate) in enumerate(problem.costates.items(), 1):
            for alias in _costate_aliases(state, number):
                names.setdefault(alias, names[costate.name])
        if self._indicators:
            indicator = names[self._indicators[0].name] if len(self._indicators) == 1 else _ANY_INDICATOR
            names.setdefault("chi", indicator)
            names.setdefault("χ", indicator)
        return names | {name: model[name] for name in model.groups}

    def _parse(self, given: Any, what: str) -> Expr:
        if isinstance(given, numbers.Real):
            return as_expr(given, what)
        if not isinstance(given, str):
            raise ModelError(f'{what} must be text, such as "-1 + gamma*lambda_I", not a {type(given).__name__}.')
        _, _, right_side = given.rpartition("=")
        text = _with_round_brackets(right_side.replace("−", "-").replace("·", "*"))
        read_call = self._read_call if self._problem.definition.delayed else None
        return as_expr(parse(text, self._names, read_call), what)

    def _read_call(self, function: Any, arguments: list[Any]) -> Expr | None:
        """A stand-in for `S(t - tau)` or `chi(0, T - tau)`. None for any other call."""
        converted = to_sympy([as_expr(item) for item in (function, *arguments)])
        called, *times = [expr.xreplace(self._meanings) for expr in converted]
        meaning = None
        if function is _ANY_INDICATOR or called in self._indicators:
            meaning = self._delays.indicator_of(times)
        elif len(times) == 1:
            meaning = self._delays.at_time(called, times[0])
        if meaning is None:
            return None
        stand_in = sympy.Symbol(f"call {len(self._meanings)}")
        self._meanings[stand_in] = meaning
        return internal_symbol(stand_in.name, "state")


def _costate_aliases(state: str, number: int) -> list[str]:
    numbered = [f"{letter}{gap}{number}" for letter in ("lambda", "λ", "p") for gap in ("_", "")]
    return [f"λ_{state}", *numbered]


def _with_round_brackets(text: str) -> str:
    """Papers group with [] and {} too. A bracket straight after a name is an index, and stays as it is."""
    letters = list(text)
    open_is_grouping = []  # for each bracket that is still open
    for position, letter in enumerate(text):
        if letter in "[{":
            follows_name = re.fullmatch(r"\w", text[position - 1 : position])
            open_is_grouping.append(not follows_name)
            if not follows_name:
                letters[position] = "("
        elif letter in "]}" and open_is_grouping:
            closes_grouping = open_is_grouping.pop()
            if closes_grouping:
                letters[position] = ")"
    return "".join(letters)
