"""The dates of a problem among its fixed breaks, and the orders in which they can come.

Both are knots, and are numbered together: first the dates that move, then the fixed breaks in the order of time.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._restating import with_parameter
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._values import Free, unused

DISTINCT_SLACKS = 16  # times this many of the schedule's slacks apart stay distinct in it, whatever the rounding
_TEST_VALUES = 32  # of each parameter, at which two dates are compared
_SAME_DATE_RTOL = 1e-12  # the rounding between two ways of writing one date


class Order(NamedTuple):
    """Which knots lie before the horizon, in it (from the start to the end), and after it."""

    before: tuple[int, ...]
    inside: tuple[int, ...]
    after: tuple[int, ...]


class Timeline:
    """The knots of the `stated` problem: its `moving` dates, then its `fixed` breaks, from the start to the latest end.

    `start` and `end` are the knots of the horizon's ends. A final time that is not a number is a moving knot.
    With `only_free`, dates that depend only on fixed parameters count as fixed breaks.
    """

    def __init__(self, stated: Definition, *, only_free: bool = False) -> None:
        self.stated = stated
        self.slack = stated.schedule.slack
        self._only_free = only_free

        # A free final time becomes a parameter, so that it can be a knot like any other.
        self.end_name = unused("end", stated.model)
        self.with_end_parameter = stated
        final_time = stated.final_time
        if isinstance(final_time, Free):
            self.with_end_parameter = with_parameter(stated, self.end_name, Free(*stated.horizon))
            final_time = self.with_end_parameter.model.symbols[self.end_name]

        self.moving: list[Expr] = []
        self._signatures: list[np.ndarray] = []  # by moving knot, its times at the `_test_values`
        self._knot_lists = [[self._add_knot(date) for date in dates] for dates in stated.dates]
        moving_end = self._add_knot(as_expr(final_time)) if self.moving else None

        hidden = [] if only_free else stated.date_parameters
        self.fixed = np.array([stated.start_time, *stated.schedule_without(hidden).breaks, stated.horizon[1]])
        self.start = len(self.moving)
        self._latest_end = self.start + len(self.fixed) - 1
        self.end = self._latest_end if moving_end is None else moving_end

    # Knots

    def is_free(self, date: Expr) -> bool:
        return any(symbol.name in self.with_end_parameter.free for symbol in symbols([date]))

    def moves(self, knot: int) -> bool:
        return knot < self.start

    def date_of(self, knot: int) -> Expr:
        return self.moving[knot] if self.moves(knot) else as_expr(self.fixed[knot - self.start])

    def knot_of(self, date: Expr) -> int | None:
        """The moving knot that `date` is, however it is written; None if there is none, as for a fixed break."""
        if self._is_fixed(date):
            return None
        signature = self._signature(date)
        for knot, other in enumerate(self._signatures):
            if date is self.moving[knot] or np.allclose(signature, other, rtol=_SAME_DATE_RTOL, atol=0):
                return knot
        return None

    def _add_knot(self, date: Expr) -> int | None:
        """As `knot_of`, but a moving date that is new gets a knot."""
        if self._is_fixed(date):
            return None
        knot = self.knot_of(date)
        if knot is not None:
            return knot
        self.moving.append(date)
        self._signatures.append(self._signature(date))
        return len(self.moving) - 1

    def _is_fixed(self, date: Expr) -> bool:
        return not self.is_free(date) if self._only_free else not symbols([date])

    def _signature(self, date: Expr) -> np.ndarray:
        return evaluate([date], self._test_values)[0]

    @cached_property
    def _test_values(self) -> dict[str, np.ndarray]:
        """Values of the parameters at which two different dates will differ: near their own, and across any range."""
        problem = self.with_end_parameter
        usual = problem.values(problem.p)
        times = [date for dates in self.stated.dates for date in dates]
        if isinstance(self.stated.final_time, Expr):
            times.append(self.stated.final_time)
        names = [symbol.name for symbol in symbols(times)]
        if self.end_name in usual:
            names.append(self.end_name)

        random = np.random.default_rng(0)
        test_values = {}
        for name in names:
            free = problem.free.get(name)
            shares = random.random(_TEST_VALUES)
            if free is not None and np.isfinite(free.upper - free.lower):
                test_values[name] = free.lower + shares * (free.upper - free.lower)
            else:
                size = abs(usual[name]) or 1.0
                test_values[name] = usual[name] + shares * size
        return test_values

    @cached_property
    def written_pairs(self) -> list[tuple[Expr, Expr]]:
        """Pairs of dates that were written one after the other, of which at least one moves."""
        pairs = []
        for dates, knots in zip(self.stated.dates, self._knot_lists, strict=True):
            pairs += [(dates[k], dates[k + 1]) for k in range(len(dates) - 1) if knots[k] != knots[k + 1]]
        return pairs

    @cached_property
    def impulse_knots(self) -> set[int]:
        """The moving knots at which an impulse is applied."""
        dates = [date for impulse in self.stated.impulses for date in impulse.at if isinstance(date, Expr)]
        return {knot for knot in map(self.knot_of, dates) if knot is not None}

    @cached_property
    def variables(self) -> list[str]:
        """The free entries of the stated `p` that move a knot."""
        names = [symbol.name for symbol in symbols(self.moving) if symbol.name in self.with_end_parameter.free]
        return ["final_time" if name == self.end_name else name for name in names]

    # Times

    def values(self, p: np.ndarray) -> dict[str, Any]:
        """The parameters by name, from one stated `p` or from rows of them."""
        return dict(zip(self.stated.slots, p.T, strict=True)) | {self.end_name: p.T[-1]}

    def with_final_time(self, p: np.ndarray) -> np.ndarray:
        """`p`, or rows of it, with the final time that its parameters give."""
        p = p.copy()
        if isinstance(self.stated.final_time, Expr):
            p[..., -1] = evaluate([self.stated.final_time], self.values(p))[0]
        return p

    def stated_time(self, date: Expr) -> float:
        """The time of a date that the solver does not move."""
        return float(evaluate([date], self.values(self.stated.p))[0])

    def times(self, p: np.ndarray) -> np.ndarray:
        """The time of every knot."""
        return np.concatenate([evaluate(self.moving, self.values(p)), self.fixed])

    def phase_boundaries(self, p: np.ndarray, order: Order) -> np.ndarray:
        """The times of the knots in the horizon. They never fall, even where rounding has broken the order."""
        return np.maximum.accumulate(self.times(p)[list(order.inside)])

    def phase_lengths(self, p: np.ndarray, order: Order) -> np.ndarray:
        return np.diff(self.phase_boundaries(p, order))

    def has_ties(self) -> bool:
        """Whether a date that the solver does not choose falls on another such time."""
        given = [date for knot, date in enumerate(self.moving) if not self.is_free(date) and knot != self.end]
        if not given:
            return False
        times = np.sort(np.concatenate([evaluate(given, self.values(self.stated.p)), self.fixed]))
        return bool((np.diff(times) <= DISTINCT_SLACKS * self.slack).any())

    # Orders

    def keeps_written_order(self, p: np.ndarray) -> np.ndarray:
        """Whether `p`, or each row of it, has its dates as they were written, and a horizon."""
        values = self.values(p)
        kept = p[..., -1] >= self.stated.horizon[0] - self.slack
        for pair in self.written_pairs:
            early, late = evaluate(pair, values)
            kept = kept & (early <= late + self.slack)
        return kept

    def order(self, p: np.ndarray) -> Order:
        """As in a schedule, a date at either end of the horizon is outside it."""
        times = self.times(p)
        timed = [constraint.time for constraint in self.stated.constraints.values() if constraint.time is not None]
        last_constraint = max(timed, default=-np.inf)

        before = []
        inside = []
        after = []
        for knot in self._by_time(times):
            if knot in (self.start, self.end):
                continue
            # A constraint at a fixed time holds in the horizon, even if that ends there.
            needed = self.start < knot < self._latest_end and times[knot] <= last_constraint
            if self.moves(knot) and times[knot] <= times[self.start] + self.slack:
                before.append(knot)
            elif times[knot] >= times[self.end] - self.slack and not needed:
                after.append(knot)
            else:
                inside.append(knot)
        return Order(tuple(before), (self.start, *inside, self.end), tuple(after))

    def _by_time(self, times: np.ndarray) -> list[int]:
        """The knots, sorted by their `times`.

        Dates that meet keep their written order, and come before a fixed break, as a jump does before `ep.at`.
        """
        pairs = []
        for knots in self._knot_lists:
            moving = [knot for knot in knots if knot is not None]
            pairs += [(early, late) for early, late in pairwise(moving) if early != late]
        keys = times.copy()
        for _ in self._knot_lists:  # lists may share dates, so a tie may have to be passed on through them all
            for early, late in pairs:
                keys[late] = max(keys[late], np.nextafter(keys[early], np.inf))
        keys[self.start :] += self.slack
        return np.argsort(keys, kind="stable").tolist()
