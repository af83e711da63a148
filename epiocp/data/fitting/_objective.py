"""The misfit of a model to its data, as a function of the unknowns, and its local minima.

The misfit is the deviance, Σ rᵢ(μᵢ(z))², where μᵢ is the predicted mean of observation i and rᵢ is the residual that
the noise gives it. So under every noise, maximum likelihood is a problem of least squares. SciPy's trust-region
reflective method solves it within the bounds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ._derivatives import Derivatives
from ._noise import Noise
from ._observations import Observations
from ._predictor import Predictor

FULL_TOL = 1e-12  # the share of the deviance that a descent may leave
RANK_TOL = 1e-6  # of a Jacobian's largest singular value: a smaller one counts as 0

_TOL_OF_DIFFERENCES = 1e-8  # in place of `FULL_TOL`, since differences cannot see further
_MOST_STEPS = 60
_LEAST_STEP = 1e-10  # relative: a shorter one ends a descent
_ROUNDING = 1e-15
_SHORT_STEP = 1e-4  # relative: the Jacobian tells where such a step leads, with no need to integrate
_UNCLIPPED = 1e-3  # a step that the bounds change by a smaller share than this is still the same step
_HUGE = 1e100  # the square of anything larger would overflow


class Evaluation(NamedTuple):
    """The objective at one value of the unknowns."""

    z: np.ndarray
    deviance: float
    means: np.ndarray  # (observations)
    jacobian: np.ndarray  # of the means: (observations, unknowns)
    converged: bool = True  # False if a descent ended here for want of steps


@dataclass(frozen=True, eq=False)
class Objective:
    predictor: Predictor
    derivatives: Derivatives
    data: Observations
    noise: Noise

    @cached_property
    def data_norm(self) -> float:
        """The size of the data, in the units of the residuals."""
        counts = self.noise.counts
        return float(np.linalg.norm(counts * self.noise.precision(counts))) or 1.0

    def means(self, points: np.ndarray) -> np.ndarray:
        """(points, observations)."""
        return self.data.means(self.predictor.predict(points))

    def weighted_jacobian(self, evaluation: Evaluation) -> np.ndarray:
        """J, (observations, unknowns), for which JᵀJ is the Fisher information, but for a factor by column of data."""
        return evaluation.jacobian * self.noise.precision(evaluation.means)[:, None]

    def at(self, z: np.ndarray) -> Evaluation | None:
        """None where the model cannot be integrated, or where what is observed is not a number."""
        predictions = self.derivatives.at(z)
        if predictions is None:
            return None
        rows = self.data.means(predictions)  # which is linear, and so serves for the derivatives too
        if not (np.abs(rows) < _HUGE).all():
            return None
        means = rows[0]
        deviance = float(np.sum(self.noise.residuals(means) ** 2))
        return Evaluation(z, deviance, means, jacobian=rows[1:].T)

    def descend(
        self, start: np.ndarray, *, steps: int = _MOST_STEPS, held: int | None = None, tol: float = FULL_TOL
    ) -> Evaluation | None:
        """The local minimum from `start`, with the unknown `held` left as it is. None if the start has no value."""
        if not self.derivatives.exact:
            tol = max(tol, _TOL_OF_DIFFERENCES)
        moving = np.arange(len(start)) != held
        with np.errstate(all="ignore"):
            if not moving.any():
                return self.at(start)
            return _LocalFit(self, start, moving, tol).solve(steps)


class _Converged(Exception):
    """Stops SciPy, at a point from which no step can gain anything."""

    def __init__(self, minimum: Evaluation) -> None:
        self.minimum = minimum


class _LocalFit:
    """One descent. SciPy's variables y are the `moving` unknowns, each in units of its size at the start."""

    def __init__(self, objective: Objective, start: np.ndarray, moving: np.ndarray, tol: float) -> None:
        predictor = objective.predictor
        self._objective = objective
        self._start = start
        self._moving = moving
        self._tol = tol
        self._units = np.where((start != 0) & ~predictor.is_date, np.abs(start), 1.0)[moving]
        self._lower = predictor.lower[moving]
        self._upper = predictor.upper[moving]
        self._evaluated: dict[bytes, Evaluation | None] = {}  # one integration serves the residuals and the Jacobian

    def solve(self, steps: int) -> Evaluation | None:
        try:
            result = least_squares(
                self._residuals,
                self._start[self._moving] / self._units,
                self._jacobian,
                bounds=(self._lower / self._units, self._upper / self._units),
                x_scale="jac",
                ftol=self._tol,
                xtol=max(self._tol, _LEAST_STEP),
                gtol=_ROUNDING,
                max_nfev=steps,
            )
        except _Converged as converged:
            return converged.minimum
        except ValueError:  # the model cannot be integrated at the start
            return None
        last = self._evaluate(result.x)
        if last is None:
            return None
        return last._replace(converged=bool(result.status))

    def _whole(self, moving_values: np.ndarray) -> np.ndarray:
        """z, within its bounds."""
        z = self._start.copy()
        z[self._moving] = np.clip(moving_values, self._lower, self._upper)
        return z

    def _evaluate(self, y: np.ndarray) -> Evaluation | None:
        key = y.tobytes()
        if key not in self._evaluated:
            self._evaluated[key] = self._objective.at(self._whole(y * self._units))
        return self._evaluated[key]

    def _residuals(self, y: np.ndarray) -> np.ndarray:
        noise = self._objective.noise
        here = self._evaluate(y)
        if here is None:
            return np.full(len(noise.counts), np.inf)  # SciPy then tries a shorter step
        return noise.residuals(here.means)

    def _jacobian(self, y: np.ndarray) -> np.ndarray:
        here = self._evaluate(y)
        if here is None:
            raise ValueError("The start has no derivatives.")
        residuals, by_mean = self._objective.noise.linearised(here.means)
        jacobian = by_mean[:, None] * here.jacobian[:, self._moving] * self._units

        # Left to itself, SciPy would go on until its steps fail, and each of those costs an integration.
        basis, _ = np.linalg.qr(jacobian)
        gauss_newton_gain = np.sum((basis.T @ residuals) ** 2)
        if gauss_newton_gain < self._tol * here.deviance:
            step = np.linalg.lstsq(jacobian, -residuals, rcond=RANK_TOL)[0] * self._units
            raise _Converged(self._after_last_step(here, step))
        return jacobian

    def _after_last_step(self, here: Evaluation, step: np.ndarray) -> Evaluation:
        """Take `step` without integrating again, if it is short and keeps the bounds. Otherwise stay `here`."""
        z = self._whole(here.z[self._moving] + step)
        keeps_bounds = np.allclose((z - here.z)[self._moving], step, rtol=_UNCLIPPED, atol=_ROUNDING)
        is_short = (np.abs(step) < _SHORT_STEP * self._units).all()
        if not (keeps_bounds and is_short):
            return here
        return here._replace(z=z, means=here.means + here.jacobian[:, self._moving] @ step)
