"""The values of expressions at a few random sets of numbers, which show their structure without any algebra.

What is zero, equal or proportional in every sample is so for all values of the parameters. The first sample is near
the user's values, so it is admissible, and gives signs. The others are far from them, so no coincidence among those
values survives. The arithmetic is exact, but numbers in the model were rounded, so comparisons have a tolerance.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

ROUNDING = 1e-12  # quantities that differ by a smaller share are equal

_FAR_SAMPLES = 2
_FAR_RANGE = (0.1, 0.9)
_NEAR_FACTORS = (0.998, 0.999)  # below 1, so that shares that add up to 1 leave something over
_NEAR_ZERO = (1e-6, 2e-6)  # stands for a value of 0, and is less than what the shares leave
_LARGEST_VALUE = 1e40  # of a function such as exp: products of larger ones could overflow
_DIGITS = 9  # of a random number: enough that no two are equal

_LAST_DIGITS = 1e-14  # the share by which a few operations on typed numbers can miss their exact result
_SIMPLE_FRACTION = 1e10  # of numerator times denominator: a larger one could be that close by chance

_KINKS = (sympy.Max, sympy.Min, sympy.Abs, sympy.Piecewise)


def simplest(number: Any) -> Any:
    """The simple fraction from which a number differs only by rounding, such as 3/10 for 1 - 0.7; or else itself."""
    fraction = Fraction(number)
    if fraction:
        simple = fraction.limit_denominator(max(1, math.isqrt(int(Fraction(_SIMPLE_FRACTION) / abs(fraction)))))
        if abs(simple / fraction - 1) <= _LAST_DIGITS:
            fraction = simple
    return sympy.Rational(fraction.numerator, fraction.denominator)


def agree(first: np.ndarray, second: np.ndarray, sizes: Any = 0) -> np.ndarray:
    """Where two arrays are equal but for rounding. `sizes` are those of any terms that cancelled in them."""
    return np.abs(first - second) <= ROUNDING * (np.abs(first) + sizes)


class Samples:
    """`numbers` has the user's value of each symbol. One that it lacks is taken to be small and positive."""

    def __init__(self, numbers: Mapping[Any, float]) -> None:
        self._numbers = numbers
        self._random = random.Random(0)
        self._known: dict[Any, np.ndarray] = {}

    def define(self, symbol: Any, meaning: Any) -> None:
        self._known[symbol] = self.of(meaning)

    def of(self, expression: Any) -> np.ndarray:
        """A `Fraction` for each sample."""
        if expression not in self._known:
            self._known[expression] = self._evaluate(expression)
        return self._known[expression]

    def near(self, expression: Any) -> Any:
        """The value near the user's numbers, as a SymPy fraction."""
        value = self.of(expression)[0]
        return sympy.Rational(value.numerator, value.denominator)

    def of_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """Floats with the axes (row, column, sample)."""
        return np.array([[self.of(entry) for entry in row] for row in matrix], dtype=float)

    def cancel(self, terms: list[Any]) -> bool:
        """Whether these add up to 0."""
        values = np.array([self.of(term) for term in terms])
        return bool((np.abs(values.sum(axis=0)) <= Fraction(_LAST_DIGITS) * np.abs(values).sum(axis=0)).all())

    def ratio(self, expression: Any, other: Any) -> Any | None:
        """The number that one expression is times another, if there is one."""
        ratios = self.of(expression) / self.of(other)
        if (np.abs(ratios - ratios[0]) <= Fraction(ROUNDING) * abs(ratios[0])).all():
            return simplest(ratios[0])
        return None

    def _evaluate(self, node: Any) -> np.ndarray:
        if node.is_Rational:
            return np.full(1 + _FAR_SAMPLES, Fraction(node.p, node.q))
        if node.is_Symbol:
            return self._draw(self._numbers.get(node, 0))
        if node.is_Add:
            return np.sum([self.of(term) for term in node.args], axis=0)
        if node.is_Mul:
            return np.prod([self.of(factor) for factor in node.args], axis=0)
        if node.is_Pow and node.exp.is_Integer:
            return self.of(node.base) ** int(node.exp)
        values = [self._function_value(node, sample) for sample in range(1 + _FAR_SAMPLES)]
        unrelated = self._draw(values[0])
        if node.has(*_KINKS):
            # It equals one of its sides in every sample, but need not always.
            return unrelated
        return np.array([Fraction(value) or other for value, other in zip(values, unrelated, strict=True)])

    def _function_value(self, node: Any, sample: int) -> float:
        """It is 0 where the function has no real value of a usable size."""
        symbols = sorted(node.free_symbols, key=str)  # so that each gets the same random number in every run
        value = node.xreplace({symbol: sympy.Float(float(self.of(symbol)[sample])) for symbol in symbols}).evalf()
        if value.is_Float and 1 / _LARGEST_VALUE < abs(value) < _LARGEST_VALUE:
            return float(value)
        return 0.0

    def _draw(self, value: float) -> np.ndarray:
        uniform = self._random.uniform
        near = value * uniform(*_NEAR_FACTORS) or uniform(*_NEAR_ZERO)
        far = [uniform(*_FAR_RANGE) for _ in range(_FAR_SAMPLES)]
        return np.array([Fraction(f"{number:.{_DIGITS}g}") for number in (near, *far)])
