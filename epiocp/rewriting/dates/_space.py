"""The unit cube in which free dates are searched, and the values and controls that a point of it stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling.expressions._expression import Expr, as_expr
from ...search._sampler import even_points
from ._gaps import DateGap
from ._timeline import Timeline

_SPREAD_PER_DATE = 100  # points, among which a probe's site is chosen
_DECADES = 4  # that are scanned of a value with one open bound


class DateChoices(NamedTuple):
    """Points of the cube, with what each stands for."""

    points: np.ndarray  # (choices, dimensions)
    p: np.ndarray  # (choices, slots)
    levels: np.ndarray  # (choices, controls): constant controls

    def take(self, rows: np.ndarray | slice) -> DateChoices:
        return DateChoices(self.points[rows], self.p[rows], self.levels[rows])


class DateSpace:
    """Its axes are the `dates`, the other free values, and one level for all the controls.

    Here a date is any free value that moves a knot, such as a duration. A place is the dates' part of a point.
    """

    def __init__(self, timeline: Timeline) -> None:
        stated = timeline.stated
        self._timeline = timeline
        self._stated = stated

        others = [name for name in stated.free if name not in timeline.variables]
        if isinstance(stated.final_time, Expr):  # it follows from the others
            others = [name for name in others if name != "final_time"]
        self._names = [*timeline.variables, *others]
        self._columns = [list(stated.slots).index(name) for name in self._names]
        self.dates = len(timeline.variables)
        self.dimensions = len(self._names) + 1 if stated.controls else len(self._names)

        self._lower = np.array([stated.free[name].lower for name in self._names])
        self._upper = np.array([stated.free[name].upper for name in self._names])
        dates = slice(self.dates)
        self._date_columns = self._columns[dates]
        self._date_bounds = (self._lower[dates].copy(), self._upper[dates].copy())
        self._lower[dates], self._upper[dates] = self._finite_ranges(*self._date_bounds)
        self._date_widths = self._upper[dates] - self._lower[dates]

    def _finite_ranges(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A date or a duration with no bound of its own gets one from the horizon."""
        start = self._stated.start_time
        end = self._stated.horizon[1]
        lower = np.where(np.isfinite(lower), lower, np.minimum(min(start, 0), upper - (end - start)))
        upper = np.where(np.isfinite(upper), upper, np.maximum(end, lower + end - start))
        return lower, upper

    def place(self, p: np.ndarray) -> np.ndarray:
        """The coordinates of the dates in `p`, or in rows of it."""
        return (p[..., self._date_columns] - self._lower[: self.dates]) / self._date_widths

    def distance(self, p: np.ndarray, other: np.ndarray) -> float:
        """The largest share of its range by which a date differs."""
        return float(np.abs(self.place(p) - self.place(other)).max())

    def box(self, p: np.ndarray, radius: float) -> list[DateGap]:
        """What keeps the dates within a `distance` of `radius` from those in `p`. An infinite one needs nothing."""
        if np.isinf(radius):
            return []
        timeline = self._timeline
        gaps = []
        for name, centre, width in zip(timeline.variables, p[self._date_columns], self._date_widths, strict=True):
            date = timeline.with_end_parameter.model.symbols[timeline.end_name if name == "final_time" else name]
            gaps.append(DateGap(as_expr(centre - radius * width), date))
            gaps.append(DateGap(date, as_expr(centre + radius * width)))
        return gaps

    def describe(self, p: np.ndarray) -> str:
        dates = zip(self._timeline.variables, p[self._date_columns], strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in dates)

    def neighbours(self, p: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Rows of `p` with the dates moved by these shares of their ranges: those that keep the written order."""
        rows = np.tile(p, (len(steps), 1))
        moved = p[self._date_columns] + steps * self._date_widths
        rows[:, self._date_columns] = np.clip(moved, *self._date_bounds)
        rows = self._timeline.with_final_time(rows)
        return rows[self._timeline.keeps_written_order(rows)]

    def spread(self, p: np.ndarray) -> np.ndarray:
        """Rows of `p` with its dates spread evenly over their ranges, in the order in which they are written."""
        choices = self.choices(even_points(_SPREAD_PER_DATE * self.dates, self.dimensions))
        return self.neighbours(p, choices.points[:, : self.dates] - self.place(p))

    def choices(self, points: np.ndarray) -> DateChoices:
        """What `points` stand for. Dates are sorted where that keeps the written order, and their points with them."""
        p = self._values_at(points)
        self._sort_dates(p)
        points = points.copy()
        points[:, : self.dates] = self.place(p)
        return DateChoices(points, self._timeline.with_final_time(p), self._levels_at(points[:, -1]))

    def _values_at(self, points: np.ndarray) -> np.ndarray:
        """Rows of `p`. A value with one bound is spread over decades of its distance from it; one with none stays."""
        usual = self._stated.p
        p = np.tile(usual, (len(points), 1))
        for axis, column in enumerate(self._columns):
            shares = points[:, axis]
            lower = self._lower[axis]
            upper = self._upper[axis]
            if np.isfinite(lower) and np.isfinite(upper):
                p[:, column] = lower + shares * (upper - lower)
            elif np.isfinite(lower) or np.isfinite(upper):
                bound = lower if np.isfinite(lower) else upper
                p[:, column] = bound + (usual[column] - bound) * np.power(10, _DECADES * (shares - 0.5))
        return p

    def _sort_dates(self, p: np.ndarray) -> None:
        """In each row, sort the free values that are themselves dates of one list. Fewer rows are then out of order."""
        for dates in self._stated.dates:
            names = [date.data.name for date in dates if date.op == "symbol"]
            axes = [self._names.index(name) for name in names if name in self._names]
            columns = [self._columns[axis] for axis in axes]
            p[:, columns] = np.clip(np.sort(p[:, columns], axis=1), self._lower[axes], self._upper[axes])

    def _levels_at(self, shares: np.ndarray) -> np.ndarray:
        """Each control at a share of the way from off to its further bound. If that is open, a step of its size."""
        stated = self._stated
        lower, upper = stated.bounds(stated.p)
        off = stated.off(stated.p)
        further = np.where(upper - off >= off - lower, upper, lower)
        one_step = off + np.sign(further) * np.maximum(np.abs(off), 1.0)
        full = np.where(np.isfinite(further), further, one_step)
        return off + shares[:, None] * (full - off)
