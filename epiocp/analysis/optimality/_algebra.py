"""Derivatives and quotients, arranged as a paper would print them and not as SymPy would."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy

_LONGEST_FACTORED = 60  # operations: factoring a longer derivative is slow


class WeightedTerm(NamedTuple):
    """weight × expression, kept apart. The weight is a costate, a multiplier or 1, and is never differentiated."""

    weight: Any
    expression: Any


def inverse(replacements: dict[Any, Any]) -> dict[Any, Any]:
    """What undoes an `xreplace`."""
    return {new: old for old, new in replacements.items()}


def derivative(expr: Any, by: Any) -> Any:
    """The derivative, with the factors that do not depend on `by` left as they were written."""
    if expr.is_Add:
        return sympy.Add(*(derivative(term, by) for term in expr.args))
    constant, varying = expr.as_independent(by, as_Add=False)
    if varying.has(sympy.Abs):
        # Plain symbols are complex, and an absolute value of those has no simple derivative.
        to_real = {symbol: sympy.Dummy(real=True) for symbol in varying.free_symbols}
        real_slope = varying.xreplace(to_real).diff(to_real[by])
        return constant * real_slope.xreplace(inverse(to_real))
    slope = varying.diff(by)
    if slope.is_Add and sympy.count_ops(slope) < _LONGEST_FACTORED and slope.is_rational_function():
        slope = min(slope, sympy.factor(slope), key=sympy.count_ops)
    return constant * slope


def collected_derivative(terms: Sequence[WeightedTerm], by: Any, *, sign: int = 1) -> Any:
    """`sign` times the derivative of the terms' sum, with each rate once: β I (λ_S - λ_E), not two terms."""
    weights_by_rate: dict[Any, list[Any]] = defaultdict(list)
    for weight, expression in terms:
        for addend in _addends_of_derivative(expression, by):
            number, rate = addend.as_coeff_Mul()
            weights_by_rate[rate].append(sign * number * weight)

    # Rates that have the same combination of weights then share it.
    rates_by_combination: dict[Any, list[Any]] = defaultdict(list)
    for rate, weights in weights_by_rate.items():
        number, combination = sympy.Add(*weights).as_content_primitive()
        if all(addend.could_extract_minus_sign() for addend in sympy.Add.make_args(combination)):
            number = -number
            combination = -combination
        rates_by_combination[combination].append(number * rate)
    return sympy.Add(*(sympy.Add(*rates) * combination for combination, rates in rates_by_combination.items()))


def _addends_of_derivative(expr: Any, by: Any) -> list[Any]:
    """Each addend of `expr` is differentiated on its own, so that like terms of different flows do not merge."""
    if by not in expr.free_symbols:
        return []
    addends: list[Any] = []
    for addend in sympy.Add.make_args(expr):
        slope = derivative(addend, by) if by in addend.free_symbols else sympy.S.Zero
        addends += sympy.Add.make_args(slope)
    return addends


def quotient(numerator: Any, denominator: Any) -> Any:
    """One fraction, with what the numerator's terms have in common taken out."""
    # SymPy would carry the division inside a piecewise input, which then loses its name.
    piecewise_inputs = sympy.Tuple(numerator, denominator).atoms(sympy.Piecewise)
    hidden = {piecewise: sympy.Dummy() for piecewise in piecewise_inputs}
    addends = sympy.Add.make_args(numerator.xreplace(hidden))
    number, divisor = denominator.xreplace(hidden).as_coeff_Mul()

    common = _common_factor(addends)
    remainder = sympy.Add(*(addend / common for addend in addends))
    fraction = sympy.Mul(common / divisor, remainder)
    if number != 1:
        # Left to itself, SymPy would divide each term of a sum by the number.
        fraction = sympy.Mul(1 / number, *sympy.Mul.make_args(fraction), evaluate=not fraction.is_Add)
    with sympy.evaluate(False):  # noqa: FBT003
        return fraction.xreplace(inverse(hidden))


def _common_factor(addends: Sequence[Any]) -> Any:
    """The product of the factors, other than numbers, that they all have."""
    factor_sets = []
    for addend in addends:
        _, without_number = addend.as_coeff_Mul()
        factor_sets.append(set(sympy.Mul.make_args(without_number)))
    return sympy.Mul(*set.intersection(*factor_sets))
