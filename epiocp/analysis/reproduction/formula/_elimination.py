"""The root of a few equations that is known in numbers, as products.

Each equation is multiplied out in the unknowns alone, so its coefficients keep their brackets. Linear equations are
solved together. Of others, one unknown at a time is eliminated, down to a single equation. Every step has a limit on
its size, which `sympy.solve` has not.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import sympy

from ._brackets import Brackets, common_divisor, powers, shared_factor
from ._matrices import TooLarge, matrix_of, solved
from ._polynomials import factored

_MOST_NONLINEAR = 5  # unknowns
_MOST_TERMS = 20  # of an equation: more seldom come down to a quadratic, and take seconds to tidy
_MOST_FACTORED_NAMES = 200  # in an equation whose factors are sought
_HIGHEST_POWER = 6  # of a sum that is multiplied out, or of an unknown in a polynomial that is factored


class NoClosedForm(Exception):
    """The equations do not come down to one that can be solved."""


def coefficients(expression: Any, unknowns: Collection[Any], brackets: Brackets) -> dict[Any, Any]:
    """The product that multiplies each monomial in the unknowns. A divisor or a function of them stays one factor."""
    if expression.free_symbols.isdisjoint(unknowns):
        pairs = [(sympy.S.One, brackets.product(expression))]
    elif expression.is_Add:
        pairs = [pair for term in expression.args for pair in coefficients(term, unknowns, brackets).items()]
    elif expression.is_Mul or (expression.is_Pow and expression.exp in range(2, _HIGHEST_POWER + 1)):
        factors = expression.args if expression.is_Mul else [expression.base] * int(expression.exp)
        parts = [coefficients(factor, unknowns, brackets).items() for factor in factors]
        if math.prod(map(len, parts)) > _MOST_TERMS + len(unknowns):
            raise TooLarge
        pairs = [tuple(map(math.prod, zip(*choice, strict=True))) for choice in itertools.product(*parts)]
    else:
        pairs = [(expression, sympy.S.One)]

    terms = defaultdict(list)
    for monomial, coefficient in pairs:
        terms[monomial].append(coefficient)
    totals = {monomial: brackets.total(found) for monomial, found in terms.items()}
    return {monomial: total for monomial, total in totals.items() if total != 0}


def _sum_of(terms: dict[Any, Any], factor: Any = 1) -> Any:
    return sympy.Add(*(factor * monomial * coefficient for monomial, coefficient in terms.items()))


def _are_linear(polynomials: list[dict[Any, Any]], unknowns: list[Any]) -> bool:
    return all(terms.keys() <= {1, *unknowns} for terms in polynomials)


def _quadratic_roots(a: Any, b: Any, c: Any, brackets: Brackets) -> list[Any]:
    scale = sympy.sign(brackets.samples.near(a))
    for bracket, power in powers(b).items():
        divisor = common_divisor(brackets.terms(bracket))
        if power == 1 and not divisor.is_Number:
            b *= brackets.times(bracket, divisor) / divisor / bracket
            scale *= divisor
    surd = brackets.root(brackets.closed(scale**2 * b**2 - 4 * scale**2 * a * c), 2)
    return [brackets.sealed(side * surd - scale * b) / (2 * scale * a) for side in (1, -1)]


class Elimination:
    """`numbers` has the value of each parameter, and of each unknown at the root."""

    def __init__(self, brackets: Brackets, numbers: dict[Any, float]) -> None:
        self._brackets = brackets
        self._numbers = dict(numbers)

    def root(self, equations: list[Any], unknowns: list[Any]) -> dict[Any, Any]:
        """A product for each unknown, at which the `equations` are 0."""
        polynomials = [self._polynomial(equation, unknowns) for equation in equations]
        if len(unknowns) > 1 and not _are_linear(polynomials, unknowns):
            polynomials = [self._polynomial(equation, unknowns) for equation in self._with_total(equations, unknowns)]
        if _are_linear(polynomials, unknowns):
            return self._linear_root(polynomials, unknowns)
        if len(unknowns) > _MOST_NONLINEAR:
            raise TooLarge
        if len(unknowns) > 1:
            return self._by_substitution(polynomials, unknowns)
        (unknown,) = unknowns
        roots = self._single_roots(polynomials[0], unknown)
        distances = abs(self._brackets.values(roots, self._numbers) - self._numbers[unknown])
        return {unknown: roots[np.argsort(distances)[0]]}  # NaN is sorted last

    def _polynomial(self, equation: Any, unknowns: list[Any]) -> dict[Any, Any]:
        """The coefficients of an equation, without its divisors and the factors that are not 0 at the root."""
        terms = coefficients(equation, unknowns, self._brackets)
        if not terms:
            raise NoClosedForm
        if len(terms) > _MOST_TERMS:
            raise TooLarge
        factors = [(base, sympy.S(power)) for monomial in terms for base, power in monomial.as_powers_dict().items()]
        for base, power in factors:
            is_shared = base in unknowns and all(base in monomial.as_powers_dict() for monomial in terms)
            if is_shared and self._numbers[base] == 0:
                return {base: sympy.S.One}
            if power.is_Integer and (power < 0 or is_shared):
                return self._polynomial(_sum_of(terms, base**-power), unknowns)

        whole = _sum_of(terms)
        is_plain = all(base in {1, *unknowns} and power in range(_HIGHEST_POWER + 1) for base, power in factors)
        if is_plain and not _are_linear([terms], unknowns) and self._brackets.size(whole) <= _MOST_FACTORED_NAMES:
            product = factored(self._brackets.opened(whole)) or sympy.S.One
            parts = [base for base in product.as_powers_dict() if base.has(*unknowns)]
            if len(parts) > 1:
                return self._polynomial(min(parts, key=self._residual), unknowns)
        return terms

    def _residual(self, equation: Any) -> float:
        """At the root, as a share of its terms."""
        terms = self._brackets.values(equation.args, self._numbers)
        return abs(terms.sum()) / (abs(terms).sum() or 1) if equation.is_Add else 1.0

    def _linear_root(self, polynomials: list[dict[Any, Any]], unknowns: list[Any]) -> dict[Any, Any]:
        matrix = matrix_of([[-terms.get(unknown, sympy.S.Zero) for unknown in unknowns] for terms in polynomials])
        inflows = matrix_of([[terms.get(1, sympy.S.Zero)] for terms in polynomials])
        try:
            levels = solved(matrix, inflows, self._brackets)[:, 0]
        except ZeroDivisionError:
            raise NoClosedForm from None
        return dict(zip(unknowns, map(self._brackets.simple_fraction, levels), strict=True))

    def _with_total(self, equations: list[Any], unknowns: list[Any]) -> list[Any]:
        """With their sum for the first, if it is linear, or gives the total N as N' = b N (1 - N/K) - μ N does."""
        total = sympy.Dummy()
        first, *others = unknowns
        growth = sympy.Add(*equations)
        terms = coefficients(growth.xreplace({first: total - sympy.Add(*others)}), [total, *others], self._brackets)
        if _sum_of(terms).free_symbols & {total, *others} != {total}:
            return [growth, *equations[1:]] if _are_linear([terms], [total, *others]) else equations
        whole = sympy.Add(*unknowns)
        self._numbers[total] = sum(self._numbers[unknown] for unknown in unknowns)
        level = self.root([_sum_of(terms)], [total])[total]
        return [whole - level, *(equation.xreplace({whole: level}) for equation in equations[1:])]

    def _by_substitution(self, polynomials: list[dict[Any, Any]], unknowns: list[Any]) -> dict[Any, Any]:
        """One unknown in terms of the others, from the simplest equation that gives it."""
        choices: list[tuple[Any, int, Any, Any]] = []
        for k, terms in enumerate(polynomials):
            present = [unknown for unknown in unknowns if _sum_of(terms).has(unknown)]
            if len(present) == 1:
                choices.append(((0,), k, present[0], self.root([_sum_of(terms)], present)[present[0]]))
                break
            for unknown in present:
                slope = {monomial / unknown: c for monomial, c in terms.items() if monomial.has(unknown)}
                rest = {monomial: c for monomial, c in terms.items() if not monomial.has(unknown)}
                if not _sum_of(slope).has(unknown):
                    # The first is usually S, which R0 needs. An unknown's own equation divides by its exit rate.
                    cost = (len(slope), unknown == unknowns[0], unknown != unknowns[k], len(rest))
                    choices.append((cost, k, unknown, -_sum_of(rest) / _sum_of(slope)))
        if not choices:
            raise NoClosedForm

        _, used, unknown, level = min(choices, key=lambda choice: choice[0])
        equations = [_sum_of(terms).xreplace({unknown: level}) for k, terms in enumerate(polynomials) if k != used]
        root = self.root(equations, [other for other in unknowns if other != unknown])
        level = level.xreplace(root)
        if level.has(sympy.nan, sympy.zoo):
            raise NoClosedForm
        return root | {unknown: self._brackets.product(level)}

    def _single_roots(self, terms: dict[Any, Any], x: Any) -> list[Any]:
        """Those of one equation that is not linear."""
        brackets = self._brackets
        shared = shared_factor(terms.values())
        a, b, c = (terms.get(x**power, sympy.S.Zero) / shared for power in (2, 1, 0))
        if terms.keys() == {1, x, x**2}:
            return _quadratic_roots(a, b, c, brackets)
        if len(terms) > 2 and terms.keys() <= {1, x, x**2, x**3}:
            return list(map(brackets.sealed, sympy.roots(sympy.Poly(_sum_of(terms), x, domain=sympy.EX))))

        functions = [monomial for monomial in terms if monomial not in (1, x)]
        if len(functions) == 1 and isinstance(functions[0], sympy.exp) and b != 0:
            rate = functions[0].args[0] / x
            if not rate.has(x):
                argument = rate * terms[functions[0]] / terms[x] * sympy.exp(-rate * c / b)
                return [brackets.product(-c / b - sympy.LambertW(argument, branch) / rate) for branch in (0, -1)]

        # What is left to try is a function with an inverse, as in births b N exp(-a N).
        if len(terms) != 2:
            raise NoClosedForm
        first, second = sorted(terms, key=lambda monomial: monomial != 1)
        function = sympy.powsimp(second / first)
        level = -terms[first] / terms[second]
        if isinstance(function, sympy.exp):
            logarithm = sympy.log(level) if brackets.samples.near(level) > 1 else -sympy.log(1 / level)
            equation = function.args[0] - logarithm
        elif isinstance(function, sympy.log):
            equation = function.args[0] - sympy.exp(level)
        elif function.is_Pow and not function.exp.has(x):
            equation = function.base - sympy.Pow(level, 1 / function.exp, evaluate=False)
        else:
            raise NoClosedForm
        return [self.root([equation], [x])[x]]
