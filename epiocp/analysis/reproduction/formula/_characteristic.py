"""The Perron root of an irreducible matrix, from the factor of its characteristic polynomial that has it.

The polynomial is first factored with numbers for the symbols. That is quick, and shows whether the algebra can succeed.
A factor of degree 1 or 2 is solved. A cubic is not: which real formula gives its root depends on the values.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from ._brackets import Brackets
from ._matrices import TooLarge, determinant_terms
from ._polynomials import factored
from ._samples import ROUNDING

_QUADRATIC = 2
_MOST_SAMPLED_ROWS = 16  # with more, even the polynomial of numbers is slow to factor
_MOST_FACTORED_ROWS = 8  # with more, there are too many minors

_X = sympy.Symbol("(x)")  # no parameter can have this name


class Unsolved(Exception):
    """The root is one of a polynomial of this degree. Unless that `is_irreducible`, it was too large to factor."""

    def __init__(self, degree: int, *, is_irreducible: bool) -> None:
        super().__init__(degree)
        self.degree = degree
        self.is_irreducible = is_irreducible


def largest_root(K: np.ndarray, brackets: Brackets) -> Any:
    degree = max(_rank(sample) for sample in np.moveaxis(brackets.samples.of_matrix(K), -1, 0))
    least_degree = degree
    if len(K) <= _MOST_SAMPLED_ROWS:
        sampled = _sampled_polynomial(K, degree, brackets)
        degree = sampled.degree()
        factors = [factor for factor, _ in sampled.factor_list()[1]]
        least_degree = factors[_with_largest_root(factors)].degree()
    if least_degree > _QUADRATIC:
        raise Unsolved(least_degree, is_irreducible=len(K) <= _MOST_SAMPLED_ROWS)

    if least_degree < degree:
        factor = _perron_factor(K, degree, least_degree, brackets)
        if factor is not None:
            return _solve(factor, brackets)
    if degree > _QUADRATIC:
        raise Unsolved(degree, is_irreducible=False)
    if len(K) == _QUADRATIC:
        return _larger_eigenvalue(K, brackets)
    return _solve([brackets.total(terms) for terms in _coefficient_terms(K, degree)], brackets)


def _rank(matrix: np.ndarray) -> int:
    """By elimination. Each entry is judged against its own terms, since entries differ by many orders of size."""
    sizes = np.abs(matrix)
    for rank in range(len(matrix)):
        matrix = np.where(np.abs(matrix) <= ROUNDING * sizes, 0, matrix)
        if not matrix.any():
            return rank
        i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        multipliers = matrix[:, j] / matrix[i, j]
        sizes = sizes + np.outer(np.abs(multipliers), np.abs(matrix[i]))
        matrix = matrix - np.outer(multipliers, matrix[i])
    return len(matrix)


def _sampled_polynomial(K: np.ndarray, rank: int, brackets: Brackets) -> Any:
    """The characteristic polynomial near the user's values, without its factors x."""
    rows = [[brackets.samples.near(entry) for entry in row] for row in K]
    coefficients = DomainMatrix.from_list_sympy(len(K), len(K), rows).to_field().charpoly()
    return sympy.Poly(coefficients[: rank + 1], _X, domain=sympy.QQ).terms_gcd()[1]


def _with_largest_root(polynomials: list[Any]) -> int:
    if len(polynomials) == 1:
        return 0
    _, multiplicities = max(sympy.intervals(polynomials), key=lambda root: root[0])
    return min(multiplicities)


def _coefficient_terms(K: np.ndarray, degree: int) -> list[list[Any]]:
    """The terms of the leading coefficients of det(x I - K), which are sums of principal minors."""
    coefficients = []
    for order in range(degree + 1):
        minors = [-K[np.ix_(rows, rows)] for rows in combinations(range(len(K)), order)]
        coefficients.append([term for minor in minors for term in determinant_terms(minor)])
    return coefficients


def _perron_factor(K: np.ndarray, degree: int, factor_degree: int, brackets: Brackets) -> list[Any] | None:
    """The coefficients of the factor that has the Perron root, unless the polynomial is too large to factor."""
    if len(K) > _MOST_FACTORED_ROWS:
        return None
    try:
        coefficients = _coefficient_terms(K, degree)
    except TooLarge:
        return None
    polynomial = sympy.Add(*(term * _X ** (degree - k) for k, terms in enumerate(coefficients) for term in terms))
    # Closed brackets are quicker, but hide relations such as p + (1 - p) = 1.
    for form in (polynomial, brackets.opened(polynomial)):
        product = factored(form)
        if product is None:
            continue
        factors = [sympy.Poly(base, _X).all_coeffs() for base in product.as_powers_dict() if base.has(_X)]
        sampled = [sympy.Poly(map(brackets.samples.near, factor), _X) for factor in factors]
        factor = factors[_with_largest_root(sampled)]
        if len(factor) == factor_degree + 1:
            return [brackets.product(coefficient, cleared=True) for coefficient in factor]
    return None


def _solve(coefficients: list[Any], brackets: Brackets) -> Any:
    """The larger root of a polynomial of degree 1 or 2."""
    leading, *others = coefficients
    sum_of_roots = -others[0] / leading
    if len(others) == 1:
        return sum_of_roots
    product_of_roots = others[1] / leading
    coefficient, rest = product_of_roots.as_coeff_Mul()
    terms = brackets.terms(rest) or [rest]  # spares a minus sign before a bracket
    return _plus_root(sum_of_roots / 2, sum_of_roots**2 / 4 - coefficient * sympy.Add(*terms), brackets)


def _larger_eigenvalue(K: np.ndarray, brackets: Brackets) -> Any:
    """The same for a 2 × 2 matrix, whose discriminant can be written with positive terms."""
    trace = brackets.total([K[0, 0], K[1, 1]])
    difference = brackets.total([K[0, 0], -K[1, 1]])
    return _plus_root(trace / 2, difference**2 / 4 + K[0, 1] * K[1, 0], brackets)


def _plus_root(mean: Any, square: Any, brackets: Brackets) -> Any:
    """mean + √square. Their terms stay whole, since each is a reproduction number in its own right."""
    if square.is_Add:
        square = brackets.closed(square)
    return brackets.closed(mean + brackets.root(square, 2))
