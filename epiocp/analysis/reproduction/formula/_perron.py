"""The Perron root of a non-negative matrix of products: its spectral radius, which is one of its eigenvalues.

A reducible matrix has one for each of its blocks, and which is the largest depends on the values. That of an
irreducible matrix is a simple eigenvalue for all positive entries, so it never passes from one factor of the
characteristic polynomial to another, and one formula holds throughout.

Each reduction here drops factors that do not have the root, or changes the polynomial's variable. Done on the matrix,
that costs no algebra and keeps the entries readable. What none of them reduces is left to `_characteristic.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import shortest_path

from ...autonomous._numerics import components
from ._brackets import Brackets, powers, shared_factor
from ._characteristic import Unsolved, largest_root
from ._matrices import classes_of, lumped, matrix_of, multiply
from ._samples import agree, simplest


def perron_roots(K: np.ndarray, brackets: Brackets) -> list[Any]:
    """Those of its irreducible blocks, such as separate strains, that can be the largest."""
    blocks = components(K.astype(bool), connection="strong")
    roots = [_perron_root(K[np.ix_(block, block)], brackets) for block in blocks]
    roots = [root for root in roots if root != 0]
    samples = brackets.samples
    multiples = classes_of(range(len(roots)), lambda i, j: samples.ratio(roots[i], roots[j]) is not None)
    return [max((roots[k] for k in members), key=samples.near) for members in multiples]


def _perron_root(K: np.ndarray, brackets: Brackets) -> Any:
    if len(K) == 1:
        return K[0, 0]
    reductions = (_by_small_domain, _by_symmetry, _by_numbers, _by_period, _by_scale, _by_shift, _by_preference)
    for reduction in reductions:
        root = reduction(K, brackets)
        if root is not None:
            return root
    return largest_root(K, brackets)


def _by_small_domain(K: np.ndarray, brackets: Brackets) -> Any | None:
    """Drop factors x: kinds of case that always arise, or always infect, in the same proportions count as one.

    With the proportions in W, K = W R, and R W has the same eigenvalues but for zeros (Diekmann's small domain).
    """
    for matrix in (K, K.T):
        classes = _proportional_rows(matrix, brackets)
        if len(classes) == len(K):
            continue
        weights = np.full((len(K), len(classes)), sympy.S.Zero)
        for place, members in enumerate(classes):
            column = matrix[members, np.flatnonzero(matrix[members[0]])[0]]
            weights[members, place] = column / brackets.positive(shared_factor(column))
        rows = matrix_of([matrix[members[0]] / weights[members[0], place] for place, members in enumerate(classes)])
        small = multiply(rows, weights, brackets)
        for place, members in enumerate(classes):
            small[place, place] = brackets.total(matrix[members, members])  # the same, with no division
        return _perron_root(small, brackets)
    return None


def _proportional_rows(K: np.ndarray, brackets: Brackets) -> list[list[int]]:
    values = brackets.samples.of_matrix(K)
    pattern = K.astype(bool)

    def are_proportional(i: int, j: int) -> Any:
        first = pattern[i].argmax()
        same_pattern = (pattern[i] == pattern[j]).all()
        return same_pattern and agree(values[i] * values[j, first], values[j] * values[i, first]).all()

    return classes_of(range(len(K)), are_proportional)


def _by_symmetry(K: np.ndarray, brackets: Brackets) -> Any | None:
    """Drop the factors that belong to differences between groups that are alike."""
    (small,) = lumped([K], brackets)
    return _perron_root(small, brackets) if len(small) < len(K) else None


def _by_numbers(K: np.ndarray, brackets: Brackets) -> Any | None:
    """If K = a I + b M, where M has only numbers, the polynomial in (x - a) / b has only numbers too."""
    samples = brackets.samples
    a = K[0, 0]
    b = K[0, 1 + np.flatnonzero(K[0, 1:])[0]]
    M = np.zeros(K.shape)
    for (i, j), entry in np.ndenumerate(K):
        rest = entry - a if i == j else entry
        if rest == 0 or (i == j and samples.cancel([entry, -a])):
            continue
        ratio = samples.ratio(rest, b)
        if ratio is None:
            return None
        M[i, j] = ratio
    largest = np.linalg.eigvals(M).real.max()
    return brackets.total([a, b * brackets.root(simplest(largest**2), 2)])


def _by_period(K: np.ndarray, brackets: Brackets) -> Any | None:
    """If infection goes round m classes in turn, as hosts and vectors, the polynomial is one in x to the power m."""
    pattern = K.astype(bool)
    steps = _steps_from_first(pattern)
    rows, columns = np.nonzero(pattern)
    period = int(np.gcd.reduce(steps[rows] + 1 - steps[columns]))
    if period == 1:
        return None
    classes = [np.flatnonzero(steps % period == turn) for turn in range(period)]
    smallest = int(np.argmin([len(members) for members in classes]))
    classes = classes[smallest:] + classes[: smallest + 1]
    cycle = K[np.ix_(classes[0], classes[1])]
    for turn in range(1, period):
        cycle = multiply(cycle, K[np.ix_(classes[turn], classes[turn + 1])], brackets)
    try:
        return brackets.root(_perron_root(cycle, brackets), period)
    except Unsolved as error:
        raise Unsolved(period * error.degree, is_irreducible=error.is_irreducible) from None


def _steps_from_first(pattern: np.ndarray) -> np.ndarray:
    return shortest_path(np.ascontiguousarray(pattern), unweighted=True, indices=0).astype(int)


def _by_scale(K: np.ndarray, brackets: Brackets) -> Any | None:
    """Take out each symbol that is a factor of every eigenvalue, or that cancels from them all, as N_i / N_j does.

    Its power in entry (i, j) is then g + h_i - h_j, and its power in the eigenvalues is g.
    """
    rows, columns = np.nonzero(K)
    entries = [powers(entry) for entry in K[rows, columns]]
    symbols = sorted({symbol for entry in entries for symbol in entry}, key=str)
    exponents = np.array([[entry.get(symbol, 0) for symbol in symbols] for entry in entries])
    unit = np.eye(len(K))[:, 1:]  # h_0 = 0
    design = np.column_stack([np.ones(len(rows)), unit[rows] - unit[columns]])
    solution = np.linalg.lstsq(design, exponents, rcond=None)[0].round()
    fits = np.flatnonzero((design @ solution == exponents).all(axis=0))
    if not len(fits):
        return None

    signs = {symbols[k]: sympy.sign(brackets.samples.near(symbols[k])) for k in fits}
    scale = sympy.Mul(*((signs[symbols[k]] * symbols[k]) ** int(solution[0, k]) for k in fits))
    rest = matrix_of([[entry.xreplace(signs) for entry in row] for row in K])
    return scale * _perron_root(rest, brackets)


def _by_shift(K: np.ndarray, brackets: Brackets) -> Any | None:
    """If the diagonal is a throughout, take the polynomial in x - a."""
    a = K[0, 0]
    if a == 0 or not all(brackets.samples.cancel([entry, -a]) for entry in K.diagonal()):
        return None
    between = K.copy()
    np.fill_diagonal(between, sympy.S.Zero)
    return brackets.total([a, _perron_root(between, brackets)])


def _by_preference(K: np.ndarray, brackets: Brackets) -> Any | None:
    """Drop factors x - a, if K is a I plus a matrix of rank one, as when groups prefer their own."""
    size = len(K)
    if size <= 2 or not K.astype(bool)[~np.eye(size, dtype=bool)].all():
        return None
    mixing = K.copy()
    for i in range(size):
        j = (i + 1) % size
        k = (i + 2) % size
        mixing[i, i] = K[i, j] * K[k, i] / K[k, j]  # as it is in any matrix of rank one
    if len(_proportional_rows(mixing, brackets)) > 1:
        return None
    if not all(brackets.samples.cancel([K[i, i], -mixing[i, i], -K[0, 0], mixing[0, 0]]) for i in range(size)):
        return None
    return brackets.total([K[0, 0], *mixing.diagonal()[1:]])
