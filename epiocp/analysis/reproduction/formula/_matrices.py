"""Operations on matrices of products. Such a matrix is a NumPy array of SymPy objects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy

from ._brackets import Brackets
from ._samples import agree

MOST_DETERMINANT_ROWS = 12
_MOST_DETERMINANT_TERMS = 120  # those of a full matrix with five rows
_WORTH_FACTORING = 1.5  # a determinant may grow this much in losing its minus signs


class TooLarge(Exception):
    """A determinant or a polynomial has too many terms to write out."""


def matrix_of(rows: Any) -> np.ndarray:
    return np.array(rows, dtype=object)


def multiply(left: np.ndarray, right: np.ndarray, brackets: Brackets) -> np.ndarray:
    result = np.full((len(left), right.shape[1]), sympy.S.Zero)
    in_left = left.astype(bool)
    in_right = right.astype(bool)
    for i, j in np.argwhere(in_left @ in_right):
        both = in_left[i] & in_right[:, j]
        result[i, j] = brackets.total(left[i, both] * right[both, j])
    return result


def solved(matrix: np.ndarray, inflows: np.ndarray, brackets: Brackets) -> np.ndarray:
    """`matrix`⁻¹ `inflows`, by Cramer's rule."""
    entered = np.flatnonzero(inflows.astype(bool).any(axis=1))
    if not len(entered):
        return inflows
    terms = determinant_terms(matrix)
    cofactors = np.full((len(matrix), len(entered)), sympy.S.Zero)
    for i, place in np.ndindex(cofactors.shape):
        j = int(entered[place])
        minor = np.delete(np.delete(matrix, j, axis=0), i, axis=1)
        cofactors[i, place] = (-1) ** (i + j) * brackets.total(determinant_terms(minor))

    # A rate at which all compartments are left for good, as by death, is a factor. The other keeps the exit rates.
    loss = brackets.total(matrix[:, 0])
    is_common = all(brackets.samples.cancel([*column, -loss]) for column in matrix.T)
    is_short = sum(map(brackets.size, cofactors[:, 0])) <= _WORTH_FACTORING * sum(map(brackets.size, terms))
    determinant = loss * brackets.total(cofactors[:, 0]) if is_common and is_short else brackets.total(terms)
    if determinant == 0:
        raise ZeroDivisionError
    return multiply(cofactors / determinant, inflows[entered], brackets)


def determinant_terms(matrix: np.ndarray) -> list[Any]:
    """The products that add up to the determinant, by Laplace's expansion."""
    if len(matrix) > MOST_DETERMINANT_ROWS:
        raise TooLarge

    @cache
    def of_last_rows(columns: tuple[int, ...]) -> list[Any]:
        if not columns:
            return [sympy.S.One]
        row = matrix[-len(columns)]
        terms = []
        for place, column in enumerate(columns):
            if row[column] != 0:
                entry = (-1) ** place * row[column]
                terms += [entry * term for term in of_last_rows(columns[:place] + columns[place + 1 :])]
        if len(terms) > _MOST_DETERMINANT_TERMS:
            raise TooLarge
        return terms

    return of_last_rows(tuple(range(len(matrix))))


def classes_of(members: Any, are_alike: Callable[[int, int], Any]) -> list[list[int]]:
    classes: list[list[int]] = []
    for member in members:
        for others in classes:
            if are_alike(others[0], member):
                others.append(member)
                break
        else:
            classes.append([member])
    return classes


def lumped(matrices: list[np.ndarray], brackets: Brackets) -> list[np.ndarray]:
    """The matrices with one row and column for each class of compartments that are alike, as equal patches are.

    Compartments are alike if, in every matrix, their rows have the same sum over each class; or else their columns.
    Vectors that are constant on classes then stay so. Some of those are positive, so the Perron root is kept.
    """
    matrices = _lumped_by_rows(matrices, brackets)
    return [matrix.T for matrix in _lumped_by_rows([matrix.T for matrix in matrices], brackets)]


def _lumped_by_rows(matrices: list[np.ndarray], brackets: Brackets) -> list[np.ndarray]:
    values = np.concatenate([brackets.samples.of_matrix(matrix) for matrix in matrices], axis=2)
    classes = [list(range(len(values)))]
    while (finer := _split_by_sums(values, classes)) != classes:
        classes = finer
    if len(classes) == len(values):
        return matrices
    return [
        matrix_of([[brackets.total(matrix[rows[0], columns]) for columns in classes] for rows in classes])
        for matrix in matrices
    ]


def _split_by_sums(values: np.ndarray, classes: list[list[int]]) -> list[list[int]]:
    sums = np.stack([values[:, columns].sum(axis=1) for columns in classes], axis=1)
    sizes = np.stack([np.abs(values[:, columns]).sum(axis=1) for columns in classes], axis=1)

    def have_same_sums(i: int, j: int) -> Any:
        return agree(sums[i], sums[j], sizes[i] + sizes[j]).all()

    return [part for members in classes for part in classes_of(members, have_same_sums)]
