"""The misfit of a model to its data, as a function of the unknowns, and its local minima."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ._course import Course
from ._derivatives import Derivatives
from ._noise import Noise
from ._observations import Observations

_HUGE = 1e100  # the square of anything larger would overflow


class Point(NamedTuple):
    z: np.ndarray
    deviance: float
    means: np.ndarray  # (observations)
    slopes: np.ndarray  # (observations, unknowns)
    converged: bool = True


class _Arrived(Exception):
    """No step can gain anything at the point that it carries."""


@dataclass(frozen=True, eq=False)
class Objective:
    course: Course
    data: Observations
    noise: Noise
    derivatives: Derivatives

    def means(self, points: np.ndarray, rough: bool = False, stiff: bool = True) -> np.ndarray:
        """(points, observations)."""
        return self.data.measured(self.course(points, rough, stiff))[:, self.data.used]

    def at(self, z: np.ndarray) -> Point | None:
        """None where the model cannot be integrated, or what is observed is not a number."""
        result = self.derivatives(z)
        if result is None:
            return None
        rows = self.data.measured(result.transpose(1, 0, 2))[:, self.data.used]
        if not (np.abs(rows) < _HUGE).all():
            return None
        return Point(z, float(np.sum(self.noise.residuals(rows[0])[0] ** 2)), rows[0], rows[1:].T)

    def descend(self, z: np.ndarray, steps: int = 60, held: int | None = None, tol: float = 1e-12) -> Point | None:
        """The local minimum from `z`, with the unknown `held` left as it is."""
        moving = np.arange(len(z)) != held
        tol = tol if self.derivatives.exact else max(tol, 1e-8)  # differences cannot see further
        units = np.where((z != 0) & ~self.course.dates, np.abs(z), 1.0)[moving]
        lower = self.course.lower[moving]
        upper = self.course.upper[moving]
        seen: dict[bytes, Point | None] = {}

        def at(y: np.ndarray) -> Point | None:
            if y.tobytes() not in seen:
                whole = z.copy()
                whole[moving] = np.clip(y * units, lower, upper)
                seen[y.tobytes()] = self.at(whole)
            return seen[y.tobytes()]

        def last_step(point: Point, step: np.ndarray) -> Point:
            """It is so short that the slopes tell where it leads."""
            whole = point.z.copy()
            whole[moving] = np.clip(whole[moving] + step, lower, upper)
            short = (
                np.allclose((whole - point.z)[moving], step, rtol=1e-3, atol=1e-15)
                and (np.abs(step) < 1e-4 * units).all()
            )
            return point._replace(z=whole, means=point.means + point.slopes[:, moving] @ step) if short else point

        def residuals(y: np.ndarray) -> np.ndarray:
            point = at(y)
            return np.full(len(self.noise.counts), np.inf) if point is None else self.noise.residuals(point.means)[0]

        def jacobian(y: np.ndarray) -> np.ndarray:
            if (point := at(y)) is None:
                raise ValueError
            misfit, steepness = self.noise.residuals(point.means)
            slopes = steepness[:, None] * point.slopes[:, moving] * units
            # SciPy would go on until steps fail, and each of those costs an integration.
            if np.sum((np.linalg.qr(slopes)[0].T @ misfit) ** 2) < tol * point.deviance:
                raise _Arrived(last_step(point, np.linalg.lstsq(slopes, -misfit, rcond=1e-6)[0] * units))
            return slopes

        try:
            with np.errstate(all="ignore"):
                if not moving.any():
                    return self.at(z)
                found = least_squares(
                    residuals, z[moving] / units, jacobian, (lower / units, upper / units),
                    x_scale="jac", ftol=tol, xtol=max(tol, 1e-10), gtol=1e-15, max_nfev=steps,
                )  # fmt: skip
        except _Arrived as arrived:
            return arrived.args[0]
        except ValueError:  # the model cannot be integrated at the start
            return None
        best = at(found.x)
        return None if best is None else best._replace(converged=bool(found.status))
