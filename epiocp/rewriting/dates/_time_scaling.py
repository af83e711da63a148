"""The time-scaling transformation: moving dates, as fixed phase boundaries of a problem in another time τ.

For one order of the dates among the fixed breaks, give each date a fixed place in τ. Real time is then the piecewise
linear function t(τ) that passes through each date at its place, and is the identity at the fixed breaks, so that
holds, series and timed constraints stay as they are. Rates and integrands are multiplied by dt/dτ, and the dates
are left as ordinary parameters. Costates, shadow prices and sensitivities do not change.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._message import Message
from ...modeling._definition import Definition
from ...modeling._restating import with_dynamics, with_fields
from ...modeling._schedule import pulse_times
from ...modeling.expressions._algebra import substitute
from ...modeling.expressions._evaluate import local_line
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import pieces_and_dates
from ...modeling.models._model_data import Impulse
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from ...simulation._piecewise import Piecewise
from .._shared import as_stated, p_by_name, p_from_names
from ._gaps import DateGap, projected, with_gaps
from ._timeline import Order, Timeline

_ORDERS_KEPT = 16  # compiled: a walk among weekly breaks, or a sweep of the final time, meets many


class TimeScaling:
    """The problem of `timeline` with its dates in one order, as `definition`, and the maps to it and back.

    Its free dates keep the `gaps`, which must include those of the order.
    """

    def __init__(self, timeline: Timeline, order: Order, gaps: list[DateGap]) -> None:
        self._timeline = timeline
        self._order = order
        self._gaps = gaps
        self._places = _places(timeline, order)
        self._tau = timeline.stated.model.t  # the symbol of time, which means τ in the new problem
        self._is_identity = not any(timeline.moves(knot) for knot in order.inside)
        self._real_time, self._speed = self._time_and_speed()

        scaled = self._with_all_places(self._scaled_problem())
        self.definition = self._with_shared_functions(with_gaps(timeline, scaled, self._gaps))

    # The problem in τ

    def _time_and_speed(self) -> tuple[Expr, Expr]:
        """t and dt/dτ, as expressions of τ."""
        timeline = self._timeline
        tau = self._tau
        if self._is_identity:
            return tau, as_expr(1)

        starts: list[float] = []
        times: list[Expr] = []
        speeds: list[Expr] = []
        phases = zip(pairwise(self._order.inside), pairwise(self._places.tolist()), strict=True)
        for (first_knot, last_knot), (left, right) in phases:
            if timeline.moves(first_knot) or timeline.moves(last_knot):
                speed = (timeline.date_of(last_knot) - timeline.date_of(first_knot)) / (right - left)
                time = timeline.date_of(first_knot) + speed * (tau - left)
            elif times and times[-1] is tau:  # fixed phases in a row are one piece
                continue
            else:
                speed = as_expr(1)
                time = tau
            starts.append(left)
            times.append(time)
            speeds.append(speed)
        return Expr("piecewise", (tau, *times), tuple(starts)), Expr("piecewise", (tau, *speeds), tuple(starts))

    def _scaled_problem(self) -> Definition:
        timeline = self._timeline
        stated = timeline.stated
        sides = [side for constraint in stated.constraints.values() for side in (constraint.left, constraint.right)]
        # All in one call, so that what they share stays shared.
        roots = [stated.running_cost, stated.terminal_cost, *stated.rates.values(), *sides]
        running_cost, terminal_cost, *rest = substitute(roots, self._node_in_tau)
        rates = rest[: len(stated.states)]
        sides = rest[len(stated.states) :]

        constraints = {}
        for (name, old), left, right in zip(stated.constraints.items(), sides[::2], sides[1::2], strict=True):
            scaled_left = self._per_tau(left) if old.kind == "total" else left
            constraints[name] = replace(old, left=scaled_left, right=right)

        end_moves = timeline.moves(timeline.end)
        scaled = with_dynamics(
            timeline.with_end_parameter if end_moves else stated,
            rates={name: self._per_tau(rate) for name, rate in zip(stated.states, rates, strict=True)},
            impulses=[self._impulse_in_tau(impulse) for impulse in stated.impulses],
        )
        return with_fields(
            scaled,
            running_cost=self._per_tau(running_cost),
            terminal_cost=terminal_cost,
            constraints=constraints,
            final_time=float(self._places[-1]) if end_moves else stated.final_time,
            settled={},
        )

    def _per_tau(self, rate: Expr) -> Expr:
        return rate if self._is_identity else self._speed * rate

    def _node_in_tau(self, node: Expr, args: list[Expr]) -> Expr | None:
        """What replaces a node that reads the time, given its new operands. None for any other."""
        if node.op == "symbol" and node.data.kind == "time":
            return self._real_time
        if node.op == "piecewise":
            return Expr("piecewise", (self._tau, *args[1:]), node.data)
        if node.op == "dated":
            return self._dated_in_tau(args)
        if node.op == "series":
            return self._series_in_tau(node)
        return None

    def _dated_in_tau(self, args: list[Expr]) -> Expr:
        pieces, dates = pieces_and_dates(args)
        start = float(self._places[0])
        by_place = {start: pieces[0]}  # of pieces that begin together, the last one stands
        for piece, date in zip(pieces[1:], dates[1:], strict=True):
            place = max(self._place_of(date), start)
            if place == start or self._is_before_end(place):
                by_place[place] = piece
        return Expr("piecewise", (self._tau, *by_place.values()), tuple(by_place))

    def _series_in_tau(self, series: Expr) -> Expr:
        """Its breaks are fixed, so t and τ are always on the same piece, and differ only along its line."""
        table = series.data
        if table.kind == "step" or self._is_identity:
            return series
        _, slopes = local_line(table, np.array(table.times))
        slope = Expr("series", (self._tau,), table._replace(kind="step", values=tuple(slopes.tolist())))
        return series + slope * (self._real_time - self._tau)

    def _impulse_in_tau(self, impulse: Impulse) -> Impulse:
        new_values = substitute(list(impulse.jumps.values()), self._node_in_tau)
        jumps = dict(zip(impulse.jumps, new_values, strict=True))
        if not impulse.dated:
            return replace(impulse, jumps=jumps)
        start = self._places[0]
        places = pulse_times(np.array([self._place_of(date) for date in impulse.at]), start, self._timeline.slack)
        inside = [place for place in places.tolist() if place > start and self._is_before_end(place)]
        return Impulse(jumps, every=None, at=tuple(inside))

    def _place_of(self, date: Expr) -> float:
        """Its τ. That is infinite for a moving date outside the horizon."""
        knot = self._timeline.knot_of(date)
        if knot is None:
            return self._timeline.stated_time(date)
        if knot in self._order.inside:
            return float(self._places[self._order.inside.index(knot)])
        return -np.inf if knot in self._order.before else np.inf

    def _is_before_end(self, place: float) -> bool:
        return place < self._places[-1] - self._timeline.slack

    def _with_all_places(self, scaled: Definition) -> Definition:
        """With a phase boundary at every place, by a term of 0 in the cost that breaks at those which have none.

        A schedule finds the kinks of np.maximum(t - 14, 0) and its like only while t is free of unknowns.
        """
        end = self._places[-1]
        lost = np.setdiff1d(scaled.schedule.merged(self._places, end), scaled.schedule.edges(end)).tolist()
        if not lost:
            return scaled
        starts = (scaled.start_time, *lost)
        zeros = [as_expr(0)] * len(starts)
        return with_fields(scaled, running_cost=scaled.running_cost + Expr("piecewise", (self._tau, *zeros), starts))

    def _with_shared_functions(self, scaled: Definition) -> Definition:
        """With what was compiled for the same order at other values of the parameters."""
        stated = self._timeline.stated
        date_places = [self._place_of(date) for dates in stated.dates for date in dates]
        form = (self._order, self._places.tobytes(), *date_places, *scaled.constraints, *scaled.parameters)
        return replace(scaled, compiled=stated.compiled.of_recent_rewriting("time scalings", form, keep=_ORDERS_KEPT))

    # Results, from one time to the other

    def to_scaled(self, trajectory: TrajectoryData) -> TrajectoryData:
        """A trajectory of the stated problem, whose dates are in this order, as one of `definition`."""
        timeline = self._timeline
        p = p_from_names(self.definition, p_by_name(trajectory) | {timeline.end_name: trajectory.final_time})
        states = trajectory.states
        controls = trajectory.controls
        if not self._is_identity:
            times = timeline.phase_boundaries(trajectory.p, self._order)
            states = _retimed(states, times, self._places, timeline.slack)
            controls = _retimed(controls, times, self._places, timeline.slack)
        return TrajectoryData(self.definition, p, states, controls, trajectory.cost)

    def to_stated(self, solution: SolutionData) -> SolutionData:
        """A solution of `definition` as one of the stated problem."""
        timeline = self._timeline
        p = self._stated_p(solution)
        if self._is_identity:
            return as_stated(timeline.stated, solution, p=p)

        times = timeline.phase_boundaries(p, self._order)
        curves = {"states": solution.states, "controls": solution.controls, "costates": solution.evidence.costates}
        retimed = {name: _retimed(curve, self._places, times, timeline.slack) for name, curve in curves.items()}
        stats = solution.copy_of_stats()
        if "mesh" in stats:
            stats["mesh"] = np.unique(np.interp(stats["mesh"], self._places, times)).tolist()
        doubt = solution.evidence.doubt
        if doubt is not None:
            doubt = self.in_real_time(doubt, solution)
            stats["message"] = str(doubt)
        return as_stated(timeline.stated, solution, p=p, stats=stats, doubt=doubt, **retimed)

    def in_real_time(self, message: Message, solution: SolutionData) -> Message:
        """A solver's message about `solution`, with its times as real times."""
        if self._is_identity:
            return message
        times = self._timeline.phase_boundaries(self._stated_p(solution), self._order)
        return message.retimed(lambda place: float(np.interp(place, self._places, times)))

    def _stated_p(self, solution: SolutionData) -> np.ndarray:
        """A solver keeps the order only to its tolerance, so the dates are put exactly in it."""
        timeline = self._timeline
        values = p_by_name(solution)
        if timeline.moves(timeline.end):
            values["final_time"] = values.get(timeline.end_name, timeline.stated.p[-1])
        return projected(timeline, p_from_names(timeline.stated, values), self._gaps)


def _places(timeline: Timeline, order: Order) -> np.ndarray:
    """The τ of each knot in the horizon. A fixed break keeps its time, and dates are spread evenly between those."""
    positions = [position for position, knot in enumerate(order.inside) if not timeline.moves(knot)]
    places = [timeline.fixed[order.inside[position] - timeline.start] for position in positions]
    if timeline.moves(timeline.end):  # it takes the place of the next fixed break
        positions.append(len(order.inside) - 1)
        places.append(timeline.fixed[timeline.fixed > places[-1]][0])
    return np.interp(np.arange(len(order.inside)), positions, places)


def _retimed(curve: Piecewise, old: np.ndarray, new: np.ndarray, slack: float) -> Piecewise:
    """`curve` in the time that is `new` where its own is `old`, and linear between.

    A phase of no length is dropped; one that gains a length takes the value at its instant.
    """
    edges = [new[:1]]
    values = []
    for (old_start, old_end), (new_start, new_end) in zip(pairwise(old), pairwise(new), strict=True):
        if new_end - new_start <= slack:
            continue
        inner = curve.edges[(curve.edges > old_start + slack) & (curve.edges < old_end - slack)]
        values.append(curve.on(np.array([old_start, *inner, old_end]), curve.values.shape[1], clip=False))
        stretch = (new_end - new_start) / (old_end - old_start or 1.0)
        edges.append(new_start + (inner - old_start) * stretch)
        edges.append(np.array([new_end]))
    joined = np.concatenate(edges)
    joined[-1] = new[-1]
    return Piecewise(joined, np.concatenate(values), curve.bounds)
