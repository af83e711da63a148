"""Moving dates, as fixed phase boundaries of a problem in another time.

For one order of the dates among the fixed breaks, give each date a fixed place τ. Real time is then the piecewise
linear function t(τ) that passes through each date at its place, and is the identity at the fixed breaks, so that
holds, series and timed constraints stay as they are. Rates and integrands are multiplied by dt/dτ, and the dates
are left as ordinary parameters. Costates, shadow prices and sensitivities do not change.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._message import Message
from ...modeling._declaring import with_values
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate, local_line
from ...modeling._expression import Constraint, Expr, as_expr, is_linear, substitute
from ...modeling._graph import pieces_and_dates, symbols
from ...modeling._model_data import Impulse
from ...modeling._restating import with_dynamics, with_fields
from ...modeling._schedule import pulse_times
from ...modeling._values import Free, unused
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from ...simulation._piecewise import Piecewise
from .._shared import named, restated, vector
from ._timeline import Order, Timeline

_KEPT = 16  # compiled orders: a walk among weekly breaks, or a sweep of the final time, meets many


class Warp:
    """The problem of `timeline` with its dates in one order, as `definition`, and the ways there and back.

    No phase that moves may become shorter than `ajar`.
    """

    def __init__(self, timeline: Timeline, order: Order, ajar: float = 0.0) -> None:
        self._timeline = timeline
        self._order = order
        self._gaps = timeline.gaps(order, ajar)
        self._knots = list(order.inside)
        fixed = {
            k: timeline.fixed[knot - timeline.start] for k, knot in enumerate(self._knots) if knot >= timeline.start
        }
        # A moving end takes the place of the next fixed break.
        fixed.setdefault(len(self._knots) - 1, timeline.fixed[timeline.fixed > max(fixed.values())][:1].sum())
        self._places = np.interp(np.arange(len(self._knots)), list(fixed), list(fixed.values()))
        self._t = timeline.stated.model.t
        self._time, self._speed = self._clock()
        self.definition = self._shared(self._ordered(self._warped()))

    def _clock(self) -> tuple[Expr, Expr | None]:
        """t and dt/dτ, as expressions of τ."""
        timeline = self._timeline
        t = self._t
        starts: list[float] = []
        times: list[Expr] = []
        speeds: list[Expr] = []
        for (a, b), (left, right) in zip(pairwise(self._knots), pairwise(self._places.tolist()), strict=True):
            moves = min(a, b) < timeline.start
            if moves or not times or times[-1] is not t:
                starts.append(left)
                speeds.append((timeline.expr(b) - timeline.expr(a)) / (right - left) if moves else as_expr(1))
                times.append(timeline.expr(a) + speeds[-1] * (t - left) if moves else t)
        if all(time is t for time in times):
            return t, None
        return Expr("piecewise", (t, *times), tuple(starts)), Expr("piecewise", (t, *speeds), tuple(starts))

    def _place(self, date: Expr) -> float:
        timeline = self._timeline
        knot = self._timeline.knot(date)
        if knot is None:
            return float(evaluate([date], timeline.values(timeline.stated.p))[0])
        if knot in self._knots:
            return float(self._places[self._knots.index(knot)])
        return -np.inf if knot in self._order.before else np.inf

    def _change(self, node: Expr, args: list[Expr]) -> Expr | None:
        t = self._t
        if node.op == "symbol" and node.data.kind == "time":
            return self._time
        if node.op == "piecewise":
            return Expr("piecewise", (t, *args[1:]), node.data)
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            first, last = self._places[[0, -1]].tolist()
            places = [first, *(max(self._place(date), first) for date in dates[1:])]
            # Of pieces that begin together, the last one stands.
            kept = {
                place: piece
                for place, piece in zip(places, pieces, strict=True)
                if place == first or place < self._last
            }
            return Expr("piecewise", (t, *kept.values()), tuple(kept))
        if node.op == "series":
            if node.data.kind == "step" or self._speed is None:
                return node
            slopes = local_line(node.data, np.array(node.data.times))[1]
            slope = Expr("series", (t,), node.data._replace(kind="step", values=tuple(slopes.tolist())))
            return node + slope * (self._time - t)
        return None

    @property
    def _last(self) -> float:
        return self._places[-1] - self._timeline.slack

    def _impulse(self, impulse: Impulse) -> Impulse:
        jumps = dict(zip(impulse.jumps, substitute(list(impulse.jumps.values()), self._change), strict=True))
        if not impulse.dated:
            return replace(impulse, jumps=jumps)
        places = pulse_times(
            np.array([self._place(date) for date in impulse.at]), self._places[0], self._timeline.slack
        )
        return Impulse(jumps, None, tuple(places[(places > self._places[0]) & (places < self._last)].tolist()))

    def _warped(self) -> Definition:
        timeline = self._timeline
        stated = self._timeline.stated
        sides = [side for constraint in stated.constraints.values() for side in (constraint.left, constraint.right)]
        roots = [stated.running_cost, stated.terminal_cost, *stated.rates.values(), *sides]
        running, terminal, *rest = substitute(roots, self._change)
        rates = rest[: len(stated.states)]
        sides = rest[len(stated.states) :]

        def paced(rate: Expr) -> Expr:
            return rate if self._speed is None else self._speed * rate

        constraints = {
            name: replace(old, left=paced(left) if old.kind == "total" else left, right=right)
            for (name, old), left, right in zip(stated.constraints.items(), sides[::2], sides[1::2], strict=True)
        }
        moved = timeline.base if timeline.end < timeline.start else stated
        warped = with_dynamics(
            moved,
            dict(zip(stated.states, map(paced, rates), strict=True)),
            [self._impulse(item) for item in stated.impulses],
        )
        warped = with_fields(
            warped,
            running_cost=paced(running),
            terminal_cost=terminal,
            constraints=constraints,
            final_time=float(self._places[-1]) if timeline.end < timeline.start else stated.final_time,
            settled={},
        )
        # A schedule finds the kinks of np.maximum(t - 14, 0) and its like only while t is free of unknowns.
        edges = warped.schedule.merged(self._places, self._places[-1])
        lost = np.setdiff1d(edges, warped.schedule.edges(self._places[-1])).tolist()
        if not lost:
            return warped
        marks = Expr("piecewise", (self._t, *[as_expr(0)] * (1 + len(lost))), (stated.start_time, *lost))
        return with_fields(warped, running_cost=warped.running_cost + marks)

    def _ordered(self, warped: Definition) -> Definition:
        """With the order kept: by bounds where they can say it, since a solver never steps outside those."""
        free = dict(warped.free)
        constraints = dict(warped.constraints)
        relations = []
        for early, late, _ in self._gaps:
            width = late - early
            name, *others = (symbol.name for symbol in symbols([width]))
            at_zero = slope = 0.0
            if not others and is_linear(width, name):
                at_zero, at_one = evaluate([width], {name: np.array([0.0, 1.0])})[0].tolist()
                slope = at_one - at_zero
            if slope:
                old = free[name]
                meeting = min(max(-at_zero / slope, old.lower), old.upper)
                free[name] = Free(meeting, old.upper) if slope > 0 else Free(old.lower, meeting)
            else:
                relations.append(Constraint(early, "<=", late, "end"))
        for relation in relations:
            if not self._timeline.always_kept(relation.left, relation.right, free):
                constraints[unused(f"{relation.left} <= {relation.right}", constraints)] = relation
        changed = {name: value for name, value in free.items() if value != warped.free[name]}
        return with_fields(warped, model=with_values(warped.model, changed), constraints=constraints)

    def _shared(self, warped: Definition) -> Definition:
        """With what was compiled for the same order at other values of the parameters."""
        timeline = self._timeline
        pinned = [self._place(date) for dates in timeline.stated.dates for date in dates]
        key = (self._order, self._places.tobytes(), *pinned, *warped.constraints, *warped.parameters)
        return replace(warped, compiled=timeline.stated.compiled.of_recent_rewriting("warps", key, keep=_KEPT))

    def there(self, course: TrajectoryData) -> TrajectoryData:
        """A trajectory of the stated problem, whose dates are in this order, as one of the warped problem."""
        timeline = self._timeline
        p = vector(self.definition, named(course) | {timeline.end_name: course.final_time})
        if self._speed is None:
            return TrajectoryData(self.definition, p, course.states, course.controls, course.cost)
        times = np.maximum.accumulate(timeline.times(course.p)[self._knots])
        states, controls = (
            _retimed(part, times, self._places, timeline.slack) for part in (course.states, course.controls)
        )
        return TrajectoryData(self.definition, p, states, controls, course.cost)

    def _real(self, solution: SolutionData) -> tuple[np.ndarray, np.ndarray]:
        """The stated `p` of a solution, and the times of the knots."""
        timeline = self._timeline
        values = named(solution)
        if timeline.end < timeline.start:
            values["final_time"] = values.get(timeline.end_name, timeline.stated.p[-1])
        p = timeline.projected(vector(timeline.stated, values), self._gaps)
        return p, np.maximum.accumulate(timeline.times(p)[self._knots])

    def back(self, solution: SolutionData) -> SolutionData:
        """A solution of the warped problem as one of the stated problem."""
        timeline = self._timeline
        stats = solution.copy_of_stats()
        if self._speed is None:
            return restated(timeline.stated, solution, p=self._real(solution)[0])
        p, times = self._real(solution)
        parts = {"states": solution.states, "controls": solution.controls, "costates": solution.evidence.costates}
        parts = {name: _retimed(part, self._places, times, timeline.slack) for name, part in parts.items()}
        if "mesh" in stats:
            stats["mesh"] = np.unique(np.interp(stats["mesh"], self._places, times)).tolist()
        if (doubt := solution.evidence.doubt) is not None:
            doubt = self.retold(doubt, solution)
            stats["message"] = str(doubt)
        return restated(timeline.stated, solution, p=p, stats=stats, doubt=doubt, **parts)

    def retold(self, message: Message, solution: SolutionData) -> Message:
        """A solver's message about `solution`, with its times as real times."""
        if self._speed is None:
            return message
        times = self._real(solution)[1]
        return message.retimed(lambda place: float(np.interp(place, self._places, times)))


def _retimed(curve: Piecewise, old: np.ndarray, new: np.ndarray, slack: float) -> Piecewise:
    """`curve` in the time that is `new` where its own is `old`, and linear between.

    A phase of no length is dropped; one that gains a length takes the value at its instant.
    """
    edges = [new[:1]]
    values = []
    for (a, b), (left, right) in zip(pairwise(old), pairwise(new), strict=True):
        if right - left > slack:
            own = np.array([a, *curve.edges[(curve.edges > a + slack) & (curve.edges < b - slack)], b])
            values.append(curve.on(own, curve.values.shape[1], clip=False))
            edges += [left + (own[1:-1] - a) * ((right - left) / (b - a or 1.0)), np.array([right])]
    joined = np.concatenate(edges)
    joined[-1] = new[-1]
    return Piecewise(joined, np.concatenate(values), curve.bounds)
