"""What a user should know before trusting a fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._errors import DataError, warn
from ...modeling.expressions._values import Free
from ._noise import TINY_MEAN, CountNoise
from ._objective import Evaluation, Objective
from ._observations import Observations

# Scatter beyond Poisson's is named if it is this unlikely, and also widens the intervals by a fifth or more.
_UNLIKELY = 1e-3
_OVERDISPERSED = 1.44

_AT_BOUND = 1e-9  # of the bound: an estimate as near as this is on it
# So is one within this share of its scale, if the rest of the way would change the data by less than this share.
_NEAR_BOUND = 1e-3
_UNFELT = 1e-7

# A compartment is negative beyond the error of integration: these shares of its own size, and of the largest one's.
_OWN_ERROR = 1e-6
_SHARED_ERROR = 1e-12


def look_like_counts(data: Observations) -> np.ndarray:
    """By column: whether it has only whole numbers, none of them negative."""
    is_count = (data.values >= 0) & (data.values % 1 == 0)
    return (is_count | ~data.used).all(axis=0)


def check_counts(data: Observations, noise: str) -> None:
    """Refuse negative counts, and warn of fractional ones."""
    for name, column, used in zip(data.names, data.values.T, data.used.T, strict=True):
        negative = used & (column < 0)
        if negative.any():
            raise DataError(
                f"`{name}` is {column[negative][0]:g} at {data.index[negative][0]}, but a count under "
                f'noise="{noise}" cannot be negative. If that is a correction of earlier reports, set it to NaN.'
            )
        fraction = used & (column % 1 > 0)
        if fraction.any():
            warn(
                f'`{name}` is {column[fraction][0]:g} at {data.index[fraction][0]}, but noise="{noise}" is for counts. '
                "Intervals from averages or rates are not to be trusted: fit the counts as they were reported."
            )


def check_scatter(objective: Objective, best: Evaluation) -> None:
    """Warn of counts that their noise cannot explain."""
    noise = objective.noise
    if not isinstance(noise, CountNoise):
        return
    _check_possible(objective.data, noise, best.means)
    if noise.dispersion is None:
        _check_overdispersion(objective.data, noise, best.means)


def _check_possible(data: Observations, noise: CountNoise, means: np.ndarray) -> None:
    impossible = (means <= TINY_MEAN) & (noise.counts > 0)
    if not impossible.any():
        return
    first = impossible.argmax()
    row, column = np.argwhere(data.used)[first]
    warn(
        f"`{data.names[column]}` is {noise.counts[first]:g} at {data.index[row]}, where the "
        "fitted model allows none. Check its initial values, or add a background rate to what is observed."
    )


def _check_overdispersion(data: Observations, noise: CountNoise, means: np.ndarray) -> None:
    """By the χ² test of each column's deviance."""
    deviances = noise.residuals(means) ** 2
    # Where hardly any are expected, a count's deviance says nothing of the scatter.
    informative = np.maximum(means, noise.counts) >= 1
    for column, name in enumerate(data.names):
        tested = deviances[informative & (noise.columns == column)]
        if len(tested) and tested.mean() > _OVERDISPERSED and chdtrc(len(tested), tested.sum()) < _UNLIKELY:
            warn(
                f"`{name}` scatters about the model with {tested.mean():.3g} times Poisson's variance, so the intervals"
                ' are too narrow. Use noise="negative_binomial", and look at .plot() for a fault of the model.'
            )


def snap_to_bounds(bounds: Mapping[str, Free], objective: Objective, best: Evaluation) -> dict[str, float]:
    """The estimates by name. One that could go to a bound without changing the fit is put there, with a warning."""
    # The share of the data that each unknown changes, per unit of its scale.
    effects = np.linalg.norm(objective.weighted_jacobian(best), axis=0) / objective.data_norm
    values = {}
    for index, (name, free) in enumerate(bounds.items()):
        scale = float(objective.predictor.scales[index])
        value = float(best.z[index]) * scale
        nearer_lower = abs(free.lower - value) <= abs(free.upper - value)
        bound = free.lower if nearer_lower else free.upper
        if _is_on_bound(value, bound, scale, effects[index]):
            value = bound
            warn(
                f"The estimate of `{name}` is on its {'lower' if nearer_lower else 'upper'} bound, {bound:g}, so the "
                "bound decides it, and its standard error is not to be trusted. Widen the bound, or check the model."
            )
        values[name] = value
    return values


def _is_on_bound(value: float, bound: float, scale: float, effect: float) -> bool:
    if not np.isfinite(bound):
        return False
    if abs(bound - value) <= _AT_BOUND * abs(bound):
        return True
    # An unknown that changes nothing anywhere is not on a bound, unless it is there.
    gap = abs(bound - value) / scale
    return effect > 0 and gap < _NEAR_BOUND and gap * effect < _UNFELT


def check_signs(compartments: pd.DataFrame) -> None:
    """Warn of each that goes negative. The frame is indexed by time."""
    largest = np.abs(compartments.to_numpy()).max(initial=0.0)
    for name, column in zip(compartments.columns, compartments.to_numpy().T, strict=True):
        negative = column < -_OWN_ERROR * np.abs(column).max() - _SHARED_ERROR * largest
        if negative.any():
            warn(
                f"At the estimates, the compartment `{name}` is negative at t = {compartments.index[negative][0]:.4g}. "
                "Narrow their bounds, or check the flows out of it."
            )
