"""The dates of a problem among its fixed breaks, and the orders in which they can come."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr, as_expr, is_linear
from ...modeling._graph import symbols
from ...modeling._restating import with_parameter
from ...modeling._values import Free, unused

# Times this many of the schedule's slacks apart stay distinct in it, whatever the rounding.
APART = 16
_PROJECTIONS = 200
_MOST_CORNERS = 10  # free values in one gap, whose box has 2**10 corners


class Order(NamedTuple):
    """Which knots lie before the horizon, in it (from the start to the end), and after it."""

    before: tuple[int, ...]
    inside: tuple[int, ...]
    after: tuple[int, ...]


class Timeline:
    """The knots of a problem: its `moving` dates, then its `fixed` breaks, from the start to the latest end.

    A final time that is not a number is the last moving knot. With `pinned`, dates that depend only on fixed
    parameters count as fixed breaks.
    """

    def __init__(self, stated: Definition, pinned: bool = False) -> None:
        self.stated = stated
        self.slack = stated.schedule.slack
        self.end_name = unused("end", stated.model)
        # With a free final time as a parameter, so that it can be a knot like any other.
        self.base = stated
        ending = stated.final_time
        if isinstance(ending, Free):
            self.base = with_parameter(stated, self.end_name, Free(*stated.horizon))
            ending = self.base.model.symbols[self.end_name]
        self._pinned = pinned
        self.moving: list[Expr] = []
        self._marks: list[np.ndarray] = []
        lists = [[self.knot(date, add=True) for date in dates] for dates in stated.dates]
        self._end = self.knot(as_expr(ending), add=True) if self.moving else None
        hidden = [] if pinned else stated.date_parameters
        self.fixed = np.array([stated.start_time, *stated.schedule_without(hidden).breaks, stated.horizon[1]])
        self.start = len(self.moving)
        self.end = self.start + len(self.fixed) - 1 if self._end is None else self._end
        # Pairs of dates that were written one after the other, of which at least one moves.
        self.written = [
            (dates[k], dates[k + 1])
            for dates, knots in zip(stated.dates, lists, strict=True)
            for k in range(len(dates) - 1)
            if knots[k] != knots[k + 1]
        ]
        self._lists = lists
        pulses = [date for impulse in stated.impulses for date in impulse.at if isinstance(date, Expr)]
        self._pulses = {self.knot(date) for date in pulses} - {None}

    def is_free(self, date: Expr) -> bool:
        return any(symbol.name in self.base.free for symbol in symbols([date]))

    def knot(self, date: Expr, add: bool = False) -> int | None:
        """The moving knot that `date` is, however it is written; None for a fixed break."""
        if not symbols([date]) or (self._pinned and not self.is_free(date)):
            return None
        mark = evaluate([date], self._probes)[0]
        for index, other in enumerate(self._marks):
            if date is self.moving[index] or np.allclose(mark, other, rtol=1e-12, atol=0):
                return index
        assert add
        self.moving.append(date)
        self._marks.append(mark)
        return len(self.moving) - 1

    @cached_property
    def _probes(self) -> dict[str, np.ndarray]:
        """Values of the parameters at which two different dates will differ: near their own, and across any range."""
        roots = [*(date for dates in self.stated.dates for date in dates), self.stated.final_time]
        names = [symbol.name for symbol in symbols(root for root in roots if isinstance(root, Expr))]
        random = np.random.default_rng(0)
        values = self.base.values(self.base.p)
        probes = {}
        for name in [*names, *[self.end_name] * (self.end_name in values)]:
            free = self.base.free.get(name)
            shares = random.random(32)
            if free is not None and np.isfinite(free.upper - free.lower):
                probes[name] = free.lower + shares * (free.upper - free.lower)
            else:
                probes[name] = values[name] + shares * (abs(values[name]) or 1.0)
        return probes

    @cached_property
    def variables(self) -> list[str]:
        """The free entries of the stated `p` that move a knot."""
        names = [symbol.name for symbol in symbols(self.moving) if symbol.name in self.base.free]
        return ["final_time" if name == self.end_name else name for name in names]

    def values(self, p: np.ndarray) -> dict[str, Any]:
        """The parameters by name, from one stated `p` or from rows of them."""
        return dict(zip(self.stated.slots, p.T, strict=True)) | {self.end_name: p.T[-1]}

    def with_end(self, p: np.ndarray) -> np.ndarray:
        """`p`, or rows of it, with the final time that its parameters give."""
        p = p.copy()
        if isinstance(self.stated.final_time, Expr):
            p[..., -1] = evaluate([self.stated.final_time], self.values(p))[0]
        return p

    def times(self, p: np.ndarray) -> np.ndarray:
        """The time of every knot."""
        return np.concatenate([evaluate(self.moving, self.values(p)), self.fixed])

    def expr(self, knot: int) -> Expr:
        return self.moving[knot] if knot < self.start else as_expr(self.fixed[knot - self.start])

    def keeps_order(self, p: np.ndarray) -> np.ndarray:
        """Whether `p`, or each row of it, has its dates as they were written, and a horizon."""
        values = self.values(p)
        kept = p[..., -1] >= self.stated.horizon[0] - self.slack
        for pair in self.written:
            early, late = evaluate(pair, values)
            kept = kept & (early <= late + self.slack)
        return kept

    def order(self, p: np.ndarray) -> Order:
        """As in a schedule, a date at either end of the horizon is outside it."""
        times = self.times(p)
        # Dates that meet keep their written order, and come before a fixed break, as a jump does before `ep.at`.
        ranked = times.copy()
        for _ in self._lists:
            for knots in self._lists:
                for early, late in pairwise(knot for knot in knots if knot is not None):
                    if early != late:
                        ranked[late] = max(ranked[late], np.nextafter(ranked[early], np.inf))
        ranked[self.start :] += self.slack
        others = [knot for knot in np.argsort(ranked, kind="stable").tolist() if knot not in (self.start, self.end)]
        before = [knot for knot in others if knot < self.start and times[knot] <= times[self.start] + self.slack]
        # A constraint at a fixed time holds in the horizon, even if that ends there.
        last_mark = max((c.time for c in self.stated.constraints.values() if c.time is not None), default=-np.inf)
        after = [
            knot
            for knot in others
            if times[knot] >= times[self.end] - self.slack
            and knot not in before
            and not (self.start < knot < len(times) - 1 and times[knot] <= last_mark)
        ]
        outside = {*before, *after}
        inside = [knot for knot in others if knot not in outside]
        return Order(tuple(before), (self.start, *inside, self.end), tuple(after))

    def lengths(self, p: np.ndarray, order: Order) -> np.ndarray:
        """Those of the phases."""
        return np.diff(np.maximum.accumulate(self.times(p)[list(order.inside)]))

    def gaps(self, order: Order, ajar: float = 0.0) -> list[tuple[Expr, Expr, float]]:
        """What keeps free dates in `order`: pairs of an earlier and a later date, with the least room between.

        No phase is then shorter than `ajar`.
        """
        beyond = [knot for knot in order.after if knot < self.start]
        beyond += [knot for knot in order.after if knot >= self.start][:1]
        outside = [(knot, self.start) for knot in order.before] + [(self.end, knot) for knot in beyond]
        found = [(self.expr(a), self.expr(b), 0.0) for a, b in outside]
        for a, b in pairwise(order.inside):
            # An impulse on a boundary would be lost, or clash with another.
            room = APART * self.slack * bool(self._pulses & {a, b})
            found.append((self.expr(a) + ajar if ajar else self.expr(a), self.expr(b), room))
        if self.end < self.start:
            found.append((as_expr(self.stated.horizon[0]), self.expr(self.end), 0.0))
        inside = set(order.inside)

        def placed(date: Expr) -> bool:
            knot = self.knot(date)
            if knot is None:
                return bool(self.fixed[0] <= evaluate([date], self.values(self.stated.p))[0] <= self.stated.horizon[0])
            return knot in inside

        found += [(early, late, 0.0) for early, late in self.written if not (placed(early) and placed(late))]
        return [gap for gap in found if self.is_free(gap[0]) or self.is_free(gap[1])]

    def always_kept(self, early: Expr, late: Expr, free: dict[str, Free]) -> bool:
        """Whether bounds alone keep two dates in order, as they do for `start` and `start + length`."""
        width = late - early
        values = self.values(self.stated.p)
        names = [symbol.name for symbol in symbols([width]) if symbol.name in free]
        if len(names) > _MOST_CORNERS or not all(is_linear(width, name) for name in names):
            return False
        far = 1e3 * np.abs(self.fixed).max()
        corners = np.array(list(product(*(np.clip([free[n].lower, free[n].upper], -far, far) for n in names))))
        return bool(np.min(evaluate([width], values | dict(zip(names, corners.T, strict=True)))[0]) >= -self.slack)

    def projected(self, p: np.ndarray, gaps: list[tuple[Expr, Expr, float]]) -> np.ndarray:
        """The point near `p` that keeps `gaps`, by projecting on to the worst kept of them in turn."""
        free = self.stated.free
        slots = list(self.stated.slots)
        columns = [slots.index(name) for name in self.variables]
        lower, upper = np.array([(free[name].lower, free[name].upper) for name in self.variables]).reshape(-1, 2).T
        widths = [late - early for early, late, _ in gaps]
        room = np.array([gap[2] for gap in gaps])
        p = p.copy()
        for _ in range(_PROJECTIONS if gaps else 0):
            steps = 1e-6 * np.maximum(np.abs(p[columns]), 1.0)
            rows = np.tile(p, (1 + len(columns), 1))
            rows[1 + np.arange(len(columns)), columns] += steps
            spare = np.array(np.broadcast_arrays(*evaluate(widths, self.values(rows)))) - room[:, None]
            worst = spare[spare[:, 0].argmin()]
            slope = (worst[1:] - worst[0]) / steps
            slope[((slope > 0) & (p[columns] >= upper)) | ((slope < 0) & (p[columns] <= lower))] = 0
            if not worst[0] < -self.slack / 4 or not slope.any():
                break
            p[columns] = np.clip(p[columns] - worst[0] * slope / (slope @ slope), lower, upper)
        return self.with_end(p)

    def has_ties(self) -> bool:
        """Whether a date that the solver does not choose falls on another such time."""
        known = [date for knot, date in enumerate(self.moving) if not self.is_free(date) and knot != self.end]
        times = np.sort(np.concatenate([evaluate(known, self.values(self.stated.p)), self.fixed]))
        return bool(known) and bool((np.diff(times) <= APART * self.slack).any())
