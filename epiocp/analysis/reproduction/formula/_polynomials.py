"""Multiplying out and factoring, each only where it is sure to be quick. SymPy itself sets no limit."""

from __future__ import annotations

import math
from typing import Any

import sympy

_MOST_EXPANDED_TERMS = 2000  # before any cancel
# SymPy's time to factor grows steeply with both of these.
_MOST_FACTORED_TERMS = 120
_MOST_FACTORED_SYMBOLS = 10


def factored(expression: Any, most_terms: int = _MOST_FACTORED_TERMS) -> Any | None:
    """A rational function in lowest terms, or None if its numerator would have more than `most_terms`.

    The numerator is split into its irreducible factors, if that is quick.
    """
    numerator, denominator = sympy.fraction(sympy.together(expression))
    if max(map(_term_count, [numerator, *denominator.as_powers_dict()])) > _MOST_EXPANDED_TERMS:
        return None
    ring = sympy.ring(sorted(expression.free_symbols, key=str), sympy.QQ)[0]
    polynomial = ring(numerator)
    if not polynomial:
        return sympy.S.Zero

    result = 1 / denominator
    for base, power in denominator.as_powers_dict().items():
        if not base.is_Add:
            continue
        for _ in range(power):
            quotient, remainder = polynomial.div(ring(base))
            if remainder:
                break
            polynomial = quotient
            result *= base
    if len(polynomial) > min(most_terms, _MOST_FACTORED_TERMS):
        return None

    shared = ring({tuple(map(min, zip(*polynomial.monoms(), strict=True))): 1})
    return sympy.Mul(result, shared.as_expr(), *_factors(polynomial.exquo(shared)))


def _factors(polynomial: Any) -> list[Any]:
    """Of a polynomial whose terms have no symbol in common."""
    whole = polynomial.as_expr()
    powers_by_symbol = [powers for powers in zip(*polynomial.monoms(), strict=True) if any(powers)]
    # A symbol that is in one term only, to the first power, shows that there are no factors.
    is_irreducible = any(sum(powers) == 1 for powers in powers_by_symbol)
    if is_irreducible or not 0 < len(powers_by_symbol) <= _MOST_FACTORED_SYMBOLS:
        return [whole]
    coefficient, factors = sympy.factor_list(whole)
    return [coefficient, *(factor**power for factor, power in factors)]


def _term_count(polynomial: Any) -> int:
    """How many terms it has at most, when multiplied out."""
    if polynomial.is_Add:
        return sum(map(_term_count, polynomial.args))
    if polynomial.is_Mul:
        return math.prod(map(_term_count, polynomial.args))
    if polynomial.is_Pow:
        power = int(polynomial.exp)
        return math.comb(_term_count(polynomial.base) + power - 1, power)
    return 1
