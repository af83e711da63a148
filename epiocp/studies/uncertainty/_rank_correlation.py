"""Partial rank correlation coefficients, of many outputs at once.

The PRCC of a column is the correlation of its ranks with the output's, once the linear effect of the other columns'
ranks has been removed from both. One regression gives them all. With X the ranks of the columns, (draws, columns),
and y those of the output, each centred and of length 1:

    b = (XᵀX)⁻¹ Xᵀy,    v_j = (XᵀX)⁻¹_jj |y − Xb|²,    PRCC_j = b_j / sqrt(b_j² + v_j)

The p-value is that of Student's t = b_j sqrt(d / v_j), with d = draws − columns − 1 degrees of freedom.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import ModelError

SIGNIFICANCE = 0.05
_SINGULAR = 1e-12  # an eigenvalue of XᵀX that is below this is rounding
_LEAST_RESIDUAL = _SINGULAR**1.5  # of |y − Xb|², so that an exact fit divides by no zero
_INVOLVED = 1e-3  # a column with more than this weight in a null vector of X is named as a cause of it
_ROUNDING = 1e-13  # of an output's size: if it differs by less between draws, its ranks are those of rounding errors


class Correlations(NamedTuple):
    """Both frames have a row per output and a column per value. A constant output has a row of NaN."""

    coefficients: pd.DataFrame
    p_values: pd.DataFrame
    least_significant: float  # the size of a coefficient whose p-value is `SIGNIFICANCE`


def is_constant(outputs: pd.DataFrame) -> np.ndarray:
    """For each row, whether it is the same in every draw."""
    values = outputs.to_numpy()
    return np.ptp(values, axis=1) <= _ROUNDING * np.abs(values).max(axis=1)


def partial_rank_correlations(inputs: pd.DataFrame, outputs: pd.DataFrame) -> Correlations:
    """`inputs` has a row per draw, and `outputs` a column for each, in the same order."""
    draw_count, column_count = inputs.shape
    varies = ~is_constant(outputs)
    X = _unit_ranks(inputs)
    Y = _unit_ranks(outputs[varies].T)  # (draws, outputs)

    inverse = _inverse_correlations(X, inputs.columns)
    b = inverse @ (X.T @ Y)  # (columns, outputs)
    residuals = np.sum((Y - X @ b) ** 2, axis=0)
    v = np.outer(np.diag(inverse), np.maximum(residuals, _LEAST_RESIDUAL))

    degrees_of_freedom = draw_count - column_count - 1
    t = np.abs(b) * np.sqrt(degrees_of_freedom / v)
    critical_t = -special.stdtrit(degrees_of_freedom, SIGNIFICANCE / 2)

    def by_output(values: np.ndarray) -> pd.DataFrame:
        table = np.full((len(outputs), column_count), np.nan)
        table[varies] = values.T
        return pd.DataFrame(table, outputs.index, inputs.columns)

    return Correlations(
        coefficients=by_output(b / np.sqrt(b**2 + v)),
        p_values=by_output(2 * special.stdtr(degrees_of_freedom, -t)),
        least_significant=critical_t / math.sqrt(degrees_of_freedom + critical_t**2),
    )


def _unit_ranks(by_draw: pd.DataFrame) -> np.ndarray:
    """The ranks in each column, centred and of length 1."""
    mean_rank = (len(by_draw) + 1) / 2
    ranks = by_draw.rank().to_numpy() - mean_rank
    return ranks / np.linalg.norm(ranks, axis=0)


def _inverse_correlations(X: np.ndarray, names: pd.Index) -> np.ndarray:
    """(XᵀX)⁻¹, through its eigenvectors, which also say which columns make it singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(X.T @ X)
    if eigenvalues[0] < _SINGULAR:
        is_involved = np.abs(eigenvectors[:, 0]) > _INVOLVED
        tied = " and ".join(f"`{name}`" for name in names[is_involved])
        raise ModelError(f"The ranks of {tied} determine each other, so their effects cannot be told apart. Drop one.")
    return eigenvectors / eigenvalues @ eigenvectors.T
