"""Following one branch of equilibria as a value changes, by pseudo-arclength continuation (Keller 1977).

A branch lives on a face: the states that are not zero along it. Compartments go by their logarithms and their
equations per head, so a branch cannot slip on to the disease-free one where the two meet, and a fold at a
prevalence of 1e-9 is as plain as one at 0.1. A point is the face's coordinates, then its place in the range.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._interrupts import check_interrupt
from ...modeling._graph import symbols
from ..autonomous._system import Frozen
from ..reproduction._r0_batch import Rows, Varied

_E_FOLDS = 20  # a compartment's growth by this many counts as long as the whole range
_STEP = 0.01  # the longest, so that a branch has at least a hundred points across the range
_STRIDE = 0.1  # the longest while the value all but stands still, as it does where a compartment vanishes
_STILL = 1e-3  # the share of a step that then lies along the range
_SHORTEST = 1e-10
_STRAIGHT = 0.99  # the least cosine between the tangents at a step's two ends
_MOST_POINTS = 5000
_ITERATIONS, _CONVERGED = 10, 1e-12
FAINT = 1e-12  # the share of its population at which a compartment's branch begins and ends
_DECADES = 100  # a range whose ends differ by this factor is followed in equal ratios
_DIFFERENCE = 1e-7  # of the range, for the slope along it; it steers Newton's method but does not move its root
_BRIEFEST = 1e-6  # of its range: where a lag begins in place of 0, at which a queue would empty infinitely fast


class Range:
    """The values from `lower` to `upper`, by their place from 0 to 1, and the system at each."""

    def __init__(self, varied: Varied, lower: float, upper: float) -> None:
        self.varied = varied
        self.lower = lower
        self.upper = upper
        self.log = 0 < _DECADES * lower <= upper
        if (
            lower == 0
            and varied.system.steady.queues
            and set(varied.names) & {s.name for s in symbols(varied.system.lags)}
        ):
            self.lower = _BRIEFEST * upper

    def value(self, place: float) -> float:
        if self.log and 0 < abs(place - 1) < 2:
            return self.lower * (self.upper / self.lower) ** place
        return self.lower * (1 - place) + self.upper * place

    def values(self, places: list[float]) -> np.ndarray:
        """With the axes (place, member)."""
        return np.repeat([[self.value(place)] for place in places], len(self.varied.names), axis=1)

    def rows(self, *places: float) -> Rows:
        return self.varied.rows(self.values(list(places)))

    def system(self, place: float) -> Frozen:
        return self.varied.at(self.rows(place))

    def resolution(self, place: float) -> float:
        """The least change of place that counts: a hundredth of the 1e-6 to which values are promised."""
        return 1e-8 * (1 if self.log else min(max(abs(self.value(place)) / (self.upper - self.lower), 1e-4), 1))


class Family(NamedTuple):
    """The disease-free or the endemic equilibria, which keep `laws @ x` at `totals(initial state)`."""

    kind: str
    laws: np.ndarray
    pivots: np.ndarray
    totals: Callable[[np.ndarray], np.ndarray]


class Face:
    """The equations of rest for the states `present`, with the others at zero. `sizes` are their populations."""

    def __init__(self, span: Range, family: Family, present: np.ndarray, sizes: np.ndarray) -> None:
        self.span = span
        self.family = family
        self.present = present
        self.sizes = sizes
        self._system = span.varied.system
        self.logged = self._system.nonnegative[present]

    def state(self, point: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self.present))
        with np.errstate(over="ignore"):
            x[self.present] = self.sizes[self.present] * np.where(
                self.logged, np.exp(_E_FOLDS * point[:-1]), point[:-1]
            )
        return x

    def point(self, x: np.ndarray, place: float) -> np.ndarray:
        shares = (x / self.sizes)[self.present]
        return np.append(np.where(self.logged, np.log(np.where(self.logged, shares, 1)) / _E_FOLDS, shares), place)

    def _equations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, each as a share of its terms, and their slopes by the point's coordinates."""
        present = self.present
        laws = self.family.laws
        x = self.state(point)
        shift = math.copysign(max(_DIFFERENCE * self.span.resolution(point[-1]) / 1e-8, 1e-10), 0.5 - point[-1])
        rows = self.span.rows(point[-1], point[-1] + shift)
        f, size, jacobian = self._system.linearised_rows(np.array([x, x]), rows.u, rows.p)
        stretch = np.where(self.logged, _E_FOLDS * x[present], self.sizes[present])
        slopes = jacobian[0][present][:, present] * stretch - np.diag(_E_FOLDS * f[0, present] * self.logged)
        residuals = np.column_stack([f[:, present], laws @ x - self.family.totals(rows.initial)])  # (place, equation)
        slopes = np.column_stack(
            [np.vstack([slopes, laws[:, present] * stretch]), np.diff(residuals, axis=0)[0] / shift]
        )
        sizes = np.append(size[0, present], np.abs(laws) @ np.abs(x))
        # A signed state may rest at 0, where its terms vanish.
        sizes = sizes + np.abs(slopes[:, :-1][:, ~self.logged]).sum(axis=1)
        sizes[sizes == 0] = 1
        return residuals[0] / sizes, slopes / sizes[:, None]

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The equilibrium in the plane through `guess` with this `normal`, and the tangent there, on its side.

        Conserved sums make some equations redundant, so the steps are by least squares.
        """
        point = guess.copy()
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                residuals, slopes = self._equations(point)
                if not np.isfinite(slopes).all() or not np.isfinite(residuals).all():
                    return None
                sides = np.zeros((len(residuals) + 1, 2))
                sides[:-1, 0] = -residuals
                sides[-1, 1] = 1
                step, tangent = np.linalg.lstsq(np.vstack([slopes, normal]), sides)[0].T
                point += step
                if np.abs(residuals).max(initial=0) <= _CONVERGED:
                    return point, tangent / np.linalg.norm(tangent)
        return None

    def across(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """`correct`, at the place of `guess`."""
        found = self.correct(guess, np.eye(len(guess))[-1])
        if found is not None:
            found[0][-1] = guess[-1]
        return found

    def vanishing(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """The states that go to zero as the branch goes on, once the first of them is faint."""
        falling = self.logged & (tangent[:-1] < -_STILL)
        faint = falling & (_E_FOLDS * point[:-1] < math.log(FAINT))
        marks = np.zeros(len(self.present), dtype=bool)
        marks[self.present] = falling if faint.any() and abs(tangent[-1]) < self.span.resolution(point[-1]) else False
        return marks


class Path(NamedTuple):
    """Points along a branch, and why it stops: "range", "vanishes", "endless", "loop" or "lost"."""

    points: list[np.ndarray]
    tangents: list[np.ndarray]
    end: str


def _advance(face: Face, point: np.ndarray, tangent: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray] | None:
    """One step, which stops short at an end of the range. None if it is too long to be sure of the branch."""
    guess = point + step * tangent
    if 0 < guess[-1] < 1:
        found = face.correct(guess, tangent)
    else:
        end = float(guess[-1] >= 1)
        guess = np.append((point + (end - point[-1]) / tangent[-1] * tangent)[:-1], end)
        found = face.across(guess)
        found = found and (found[0], found[1] * np.sign(tangent[-1]))
    if found is None or not 0 <= found[0][-1] <= 1 or np.linalg.norm(found[0] - guess) > step / 2:
        return None
    # At a kink of a minimum or a maximum the tangent turns however short the step.
    return found if found[1] @ tangent >= _STRAIGHT or step < math.sqrt(_SHORTEST) else None


def _round_kink(face: Face, point: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A step past a corner so sharp that the branch leaves it backwards: on along any one coordinate."""
    for k in np.argsort(-np.abs(tangent)):
        normal = np.sign(tangent[k]) * np.eye(len(point))[k]
        guess = point + 100 * _SHORTEST * (normal if k == len(point) - 1 else tangent / max(abs(tangent[k]), _STILL))
        found = face.correct(guess, normal) if tangent[k] else None
        if found is not None and 0 < found[0][-1] < 1 and np.linalg.norm(found[0] - point) < _STEP * _STILL:
            return found
    return None


def follow(face: Face, point: np.ndarray, tangent: np.ndarray) -> Path:
    """The branch from `point`, in the direction of `tangent`, to its end."""
    points = [point]
    tangents = [tangent]
    step = _STEP / 4
    while len(points) < _MOST_POINTS:
        check_interrupt()
        found = _advance(face, point, tangent, step) if step >= _SHORTEST else _round_kink(face, point, tangent)
        if found is None and step < _SHORTEST:
            break
        if found is None:
            step /= 2
            continue
        ahead = (points[0] - point) @ tangent
        if len(points) > 2 and 0 < ahead <= step and np.linalg.norm(points[0] - point - ahead * tangent) < ahead / 5:
            return Path([*points, points[0]], [*tangents, tangents[0]], "loop")
        point, tangent = found
        points.append(point)
        tangents.append(tangent)
        if point[-1] in (0, 1):
            return Path(points, tangents, "range")
        if face.vanishing(point, tangent).any():
            return Path(points, tangents, "vanishes")
        if np.abs(face.state(point) / face.sizes).max() > 1 / FAINT:
            return Path(points, tangents, "endless")
        step = min(2 * max(step, _SHORTEST), _STRIDE if abs(tangent[-1]) < _STILL else _STEP)
    return Path(points, tangents, "lost")
