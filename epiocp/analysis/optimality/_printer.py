"""Formulas in LaTeX, in the order that a paper has them: rates before controls before states before costates.

SymPy calls `_print_Symbol`, `_print_Add` and so on by the class of each expression.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import sympy
from sympy.printing.latex import LatexPrinter

from ...modeling.expressions._latex_names import LatexNames, name_in_latex
from ...modeling.expressions._latex_notation import (
    DECIMAL_DIGITS,
    bracketed,
    cases,
    decimal,
    extremum,
    fraction,
    product_of,
    raised,
    sum_of,
    time_in_latex,
    whole_number,
)
from ._algebra import WeightedTerm
from ._delays import SymbolicDelays
from ._terms import SymbolicProblem

_THOUSAND = 1000  # a fraction with a denominator up to this stays one, unless it is a whole number of thousandths
_DECIMAL_DIVISORS = range(10, 101)  # x/20 reads better as 0.05 x, unless there is a fraction anyway


class _FactorKind(IntEnum):
    """In the order in which they are written."""

    NUMBER_OR_INDICATOR = -1
    MULTIPLIER = 0
    PARAMETER = 1
    CONTROL = 2
    STATE = 3
    COSTATE = 4


class _PrintOrder(NamedTuple):
    kind: _FactorKind
    place: int = 0  # among those of its kind, as the model declares them


def negatives_last(terms: Iterable[Any]) -> list[Any]:
    return sorted(terms, key=lambda term: term.could_extract_minus_sign())


class PaperPrinter(LatexPrinter):
    """Prints the expressions of one problem."""

    def __init__(self, problem: SymbolicProblem, delays: SymbolicDelays) -> None:
        super().__init__()
        self._input_symbols = problem.input_symbols
        self._user_names = LatexNames()
        self._names = _special_names(problem, self._user_names)
        self._orders = _print_orders(problem)
        self._add_shifted_symbols(problem)
        self._add_indicators(problem, delays)

    def _add_shifted_symbols(self, problem: SymbolicProblem) -> None:
        for symbol, (present, offset) in problem.shifts.by_symbol.items():
            if offset != 0:
                name = self._print(present).removesuffix("(t)")
                when = self.ordered_sum([problem.t, *sympy.Add.make_args(offset)])
                self._names[symbol] = f"{name}({when})"
                self._orders[symbol] = self._orders[present]

    def _add_indicators(self, problem: SymbolicProblem, delays: SymbolicDelays) -> None:
        first = time_in_latex(problem.definition.start_time)
        for lag, indicator in delays.indicators.items():
            last = self.ordered_sum([problem.end, *sympy.Add.make_args(-lag)])
            self._names[indicator] = rf"\chi_{{[{first}, {last}]}}"
            self._orders[indicator] = _PrintOrder(_FactorKind.NUMBER_OR_INDICATOR)

    def _order_of(self, expr: Any) -> _PrintOrder:
        """That of its latest symbol. A piecewise input comes after the parameters."""
        if expr in self._input_symbols:
            return _PrintOrder(_FactorKind.PARAMETER, place=len(self._orders))
        unknown = _PrintOrder(_FactorKind.PARAMETER)
        orders = [self._orders.get(symbol, unknown) for symbol in expr.free_symbols]
        return max(orders, default=_PrintOrder(_FactorKind.NUMBER_OR_INDICATOR))

    def ordered_sum(self, terms: Sequence[Any]) -> str:
        """A sum in the order given."""
        return sum_of([self._print(term) for term in terms if term != 0])

    def weighted_sum(self, terms: Sequence[WeightedTerm]) -> str:
        """Likewise, with each product left unexpanded."""
        texts = []
        for weight, expression in terms:
            if expression == 0:
                continue
            text = self._print(expression)
            texts.append(text if weight == 1 else f"{self._print(weight)} {bracketed(text)}")
        return sum_of(texts)

    def factor(self, expr: Any) -> str:
        """In brackets, if a product would need them."""
        text = self._print(expr)
        return bracketed(text) if expr.is_Add or text.startswith("-") else text

    def cases(self, piecewise: Any) -> str:
        """A piecewise input in full. Each condition is t < date, but for the last."""
        rows = []
        last_date = None
        for value, condition in piecewise.args:
            if condition == sympy.true:
                when = rf"t \ge {self._print(last_date)}"
            else:
                last_date = condition.gts
                when = f"t < {self._print(last_date)}"
            rows.append((self._print(value), when))
        return cases(rows)

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return self._names.get(expr) or self._user_names[expr.name]

    def _print_Piecewise(self, expr: Any) -> str:
        if expr in self._input_symbols:
            return self._print(self._input_symbols[expr])
        return self.cases(expr)

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        is_series = isinstance(expr, sympy.core.function.AppliedUndef)
        if not is_series:
            return super()._print_Function(expr, exp)
        return raised(f"{name_in_latex(expr.name)}({self._print(expr.args[0])})", exp)

    def _print_Heaviside(self, expr: Any, exp: str | None = None) -> str:
        return rf"\mathbf{{1}}_{{{self._print(expr.args[0])} > 0}}"

    def _print_Min(self, expr: Any, exp: str | None = None) -> str:
        command = type(expr).__name__.lower()
        arguments = map(self._print, sorted(expr.args, key=self._order_of))
        return raised(extremum(command, arguments), exp)

    _print_Max = _print_Min

    def _print_Rational(self, expr: Any) -> str:
        if expr.q == 1:
            return whole_number(expr.p)
        if expr.q <= _THOUSAND and _THOUSAND % expr.q != 0:
            return super()._print_Rational(expr)
        return decimal(float(expr), DECIMAL_DIGITS)

    def _print_Add(self, expr: Any, order: Any = None) -> str:
        terms = sorted(expr.args, key=lambda term: (self._order_of(term), sympy.default_sort_key(term)))
        if len(terms) == 2:
            terms = negatives_last(terms)  # a - b, and not -b + a
        return self.ordered_sum(terms)

    def _print_Mul(self, expr: Any) -> str:
        factors = _flat_factors(expr)
        number = sympy.Mul(*(factor for factor in factors if factor.is_Number))
        symbolic = sorted((factor for factor in factors if not factor.is_Number), key=self._order_of)
        numerator, denominator = _as_fraction(abs(number), symbolic)
        sign = "-" if number < 0 else ""
        if not denominator:
            return sign + self._product(numerator)
        return sign + fraction(self._side_of_fraction(numerator), self._side_of_fraction(denominator))

    def _side_of_fraction(self, factors: list[Any]) -> str:
        """A single factor needs no brackets there."""
        return self._print(factors[0]) if len(factors) == 1 else self._product(factors)

    def _product(self, factors: list[Any]) -> str:
        return product_of([self.factor(factor) for factor in factors])


def _special_names(problem: SymbolicProblem, user_names: LatexNames) -> dict[Any, str]:
    """For the symbols that the optimality system adds."""
    names = {}
    for state, costate in problem.costates.items():
        names[costate] = rf"\lambda_{{{user_names[state]}}}"
        names[problem.costates_after[state]] = names[costate] + "^{+}"
    for symbol in problem.input_symbols.values():
        names[symbol] = name_in_latex(symbol.name) + "(t)"
    for constraint, multiplier in problem.multipliers.items():
        if problem.definition.constraints[constraint].kind == "path":
            names[multiplier] = name_in_latex(multiplier.name) + "(t)"
    return names


def _print_orders(problem: SymbolicProblem) -> dict[Any, _PrintOrder]:
    parameters = [sympy.Symbol(name) for name in problem.definition.parameters]
    by_kind = {
        _FactorKind.MULTIPLIER: [*problem.multipliers.values()],
        _FactorKind.PARAMETER: [*parameters, problem.t, problem.end],
        _FactorKind.CONTROL: [*problem.controls.values()],
        _FactorKind.STATE: [*problem.states.values()],
        _FactorKind.COSTATE: [*problem.costates.values(), *problem.costates_after.values()],
    }
    orders = {}
    for kind, symbols in by_kind.items():
        for place, symbol in enumerate(symbols):
            orders[symbol] = _PrintOrder(kind, place)
    return orders


def _flat_factors(product: Any) -> list[Any]:
    """An unevaluated product may have others inside it."""
    if not product.is_Mul:
        return [product]
    return [factor for inner in product.args for factor in _flat_factors(inner)]


def _as_fraction(number: Any, factors: list[Any]) -> tuple[list[Any], list[Any]]:
    """The factors above the line and those below it, with the positive `number` first among one or the other."""
    numerator = []
    denominator = []
    for factor in factors:
        if factor.is_Pow and factor.exp.is_number and factor.exp < 0:
            denominator.append(factor.base if factor.exp == -1 else 1 / factor)
        else:
            numerator.append(factor)
    is_reciprocal = number.is_Rational and number.p == 1 and number.q > 1
    if is_reciprocal and (denominator or number.q not in _DECIMAL_DIVISORS):
        denominator.insert(0, 1 / number)
    elif number != 1:
        numerator.insert(0, number)
    return numerator, denominator
