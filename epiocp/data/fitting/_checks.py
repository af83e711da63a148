"""What a user should know before trusting a fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from ..._errors import DataError, warn
from ...modeling._values import Free
from ._noise import TINY_MEAN, Counts
from ._objective import Objective, Point
from ._observations import Observations
from ._search import size_of

# Scatter beyond Poisson's is named if it is this unlikely, and also widens intervals by a fifth or more.
_UNLIKELY, _OVERDISPERSED = 1e-3, 1.44


def look_like_counts(data: Observations) -> np.ndarray:
    """By column: whole numbers, none of them negative."""
    return (~data.used | ((data.values >= 0) & (data.values % 1 == 0))).all(axis=0)


def check_counts(data: Observations, noise: str) -> None:
    for name, column, used in zip(data.names, data.values.T, data.used.T, strict=True):
        if (negative := used & (column < 0)).any():
            raise DataError(
                f"`{name}` is {column[negative][0]:g} at {data.index[negative][0]}, but a count under "
                f'noise="{noise}" cannot be negative. If that is a correction of earlier reports, set it to NaN.'
            )
        if (broken := used & (column % 1 > 0)).any():
            warn(
                f'`{name}` is {column[broken][0]:g} at {data.index[broken][0]}, but noise="{noise}" is for counts. '
                "Intervals from averages or rates are not to be trusted: fit the counts as they were reported."
            )


def check_scatter(objective: Objective, best: Point) -> None:
    """Warn of counts that their noise cannot explain."""
    noise = objective.noise
    data = objective.data
    if not isinstance(noise, Counts):
        return
    rows = np.nonzero(data.used)[0]
    if (impossible := np.flatnonzero((best.means <= TINY_MEAN) & (noise.counts > 0))).size:
        first = impossible[0]
        warn(
            f"`{data.names[noise.columns[first]]}` is {noise.counts[first]:g} at {data.index[rows[first]]}, where the "
            "fitted model allows none. Check its initial values, or add a background rate to what is observed."
        )
    squares = noise.residuals(best.means)[0] ** 2
    for column, name in enumerate(data.names) if noise.dispersion is None else ():
        # Where hardly any are expected, a count's deviance says nothing of the scatter.
        own = squares[(noise.columns == column) & (np.maximum(best.means, noise.counts) >= 1)]
        if len(own) and own.mean() > _OVERDISPERSED and chdtrc(len(own), own.sum()) < _UNLIKELY:
            warn(
                f"`{name}` scatters about the model with {own.mean():.3g} times Poisson's variance, so the intervals "
                'are too narrow. Use noise="negative_binomial", and look at .plot() for a fault of the model.'
            )


def on_bounds(bounds: Mapping[str, Free], objective: Objective, best: Point) -> dict[str, float]:
    """The estimates by name. One that could go to a bound without changing the fit is said to be on it."""
    scales = objective.course.scales
    values = {}
    # The share of the data that each unknown changes, per unit of its own.
    effects = np.linalg.norm(best.slopes * objective.noise.precision(best.means)[:, None], axis=0) / size_of(objective)
    for (name, free), z, scale, effect in zip(bounds.items(), best.z.tolist(), scales.tolist(), effects, strict=True):
        value = z * scale
        side, bound = min(("lower", free.lower), ("upper", free.upper), key=lambda item: abs(item[1] - value))
        gap = abs(bound - value) / scale
        # An unknown that changes nothing anywhere is not on a bound, unless it is there.
        unfelt = gap * effect < 1e-7 and gap < 1e-3
        if np.isfinite(gap) and (gap * scale <= 1e-9 * abs(bound) or (unfelt and effect > 0)):
            value = bound
            warn(
                f"The estimate of `{name}` is on its {side} bound, {bound:g}, so the bound decides it, and its "
                "standard error is not to be trusted. Widen the bound, or check the model."
            )
        values[name] = value
    return values


def check_signs(names: list[str], times: np.ndarray, compartments: np.ndarray) -> None:
    for name, column in zip(names, compartments.T, strict=True):
        if (negative := column < -1e-6 * np.abs(column).max() - 1e-12 * np.abs(compartments).max()).any():
            warn(
                f"At the estimates, the compartment `{name}` is negative at t = {times[negative][0]:.4g}. "
                "Narrow their bounds, or check the flows out of it."
            )
