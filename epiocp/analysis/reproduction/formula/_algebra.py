"""How much algebra is attempted for a formula of R0, and how its result is made readable."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from ...._errors import ModelError

# Beyond these, SymPy takes minutes over a formula that nobody could read.
MOST_INFECTED = 64
MOST_COUPLED = 5  # compartments whose equations must be solved together
_MOST_OPERATIONS = 600  # in an expression that is to be simplified

_LONG_FRACTION = 1e4  # a fraction whose two parts are both larger reads better as a decimal
_DECIMAL_DIGITS = 15


def no_formula(reason: str) -> ModelError:
    return ModelError(f"R0 has no usable formula: {reason}. ep.r0 and ep.sensitivity_indices give its numbers.")


def nonzero_pattern(matrix: Any) -> np.ndarray:
    """Where a SymPy matrix has entries."""
    pattern = np.zeros(matrix.shape, dtype=bool)
    for position in matrix.todok():
        pattern[position] = True
    return pattern


def simplified(expression: Any) -> Any:
    """The shorter of two factored forms, with 1 - u where SymPy would write -(u - 1)."""
    if sympy.count_ops(expression) > _MOST_OPERATIONS:
        return expression
    shortest = min(sympy.factor(expression), sympy.factor_terms(expression), key=sympy.count_ops)
    coefficient, factors = shortest.as_coeff_mul()
    readable_factors = []
    for factor in factors:
        has_negative_constant = factor.is_Add and factor.as_coeff_Add()[0] < 0
        if has_negative_constant:
            coefficient = -coefficient
            readable_factors.append(-factor)
        else:
            readable_factors.append(factor)
    return sympy.Mul(coefficient, *readable_factors)


def with_decimals(expression: Any) -> Any:
    """Rates that were typed as numbers combine into long fractions, which become decimals here."""
    if expression.func is sympy.Max:
        return sympy.Max(*map(with_decimals, expression.args), evaluate=False)
    decimals = {}
    for fraction in expression.atoms(sympy.Rational):
        if min(abs(fraction.p), fraction.q) > _LONG_FRACTION:
            decimals[fraction] = sympy.Float(fraction, _DECIMAL_DIGITS)
    return expression.xreplace(decimals)
