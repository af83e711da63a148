"""The inequalities that keep free dates in one order, and the two ways to meet them: constraints and projection."""

from __future__ import annotations

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._restating import with_fields
from ...modeling.expressions._algebra import is_linear
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Constraint, Expr, as_expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._values import Free, unused
from ...modeling.models._declaring import with_values
from ._timeline import DISTINCT_SLACKS, Order, Timeline

_MOST_BOX_DIMENSIONS = 10  # free values in one gap, whose box then has 2**10 corners to check
_FAR = 1e3  # times the latest time: what stands for an infinite bound, at such a corner
_MOST_PROJECTIONS = 200
_DIFFERENCE_STEP = 1e-6  # of a value's size, for the slope of a gap
_ALLOWED_SHORTFALL = 0.25  # of the schedule's slack: what a gap may still lack after the projections


class DateGap(NamedTuple):
    """late - early >= room."""

    early: Expr
    late: Expr
    room: float = 0.0


def gaps_of(timeline: Timeline, order: Order, shortest_phase: float = 0.0) -> list[DateGap]:
    """What keeps the free dates in `order`, with no phase shorter than `shortest_phase`."""
    date_of = timeline.date_of
    gaps = [DateGap(date_of(knot), date_of(timeline.start)) for knot in order.before]

    moving_after = [knot for knot in order.after if timeline.moves(knot)]
    fixed_after = [knot for knot in order.after if not timeline.moves(knot)]
    gaps += [DateGap(date_of(timeline.end), date_of(knot)) for knot in moving_after + fixed_after[:1]]

    for left, right in pairwise(order.inside):
        early = date_of(left) + shortest_phase if shortest_phase else date_of(left)
        # An impulse on a boundary would be lost, or clash with another.
        has_impulse = left in timeline.impulse_knots or right in timeline.impulse_knots
        room = DISTINCT_SLACKS * timeline.slack if has_impulse else 0.0
        gaps.append(DateGap(early, date_of(right), room))

    if timeline.moves(timeline.end):
        gaps.append(DateGap(as_expr(timeline.stated.horizon[0]), date_of(timeline.end)))

    # Inside the horizon, the phases keep the written order already.
    for early, late in timeline.written_pairs:
        if not (_is_inside(timeline, order, early) and _is_inside(timeline, order, late)):
            gaps.append(DateGap(early, late))
    return [gap for gap in gaps if timeline.is_free(gap.early) or timeline.is_free(gap.late)]


def _is_inside(timeline: Timeline, order: Order, date: Expr) -> bool:
    knot = timeline.knot_of(date)
    if knot is not None:
        return knot in order.inside
    return timeline.stated.start_time <= timeline.stated_time(date) <= timeline.stated.horizon[0]


def with_gaps(timeline: Timeline, definition: Definition, gaps: list[DateGap]) -> Definition:
    """`definition`, made to keep `gaps`: by bounds where they can say it, since a solver never steps outside those.

    A gap's `room` is far below a solver's accuracy, so it is left to `projected`.
    """
    free = dict(definition.free)
    unbounded = []
    for gap in gaps:
        bound = _as_bound(gap, free)
        free |= bound
        if not bound:
            unbounded.append(gap)

    constraints = dict(definition.constraints)
    for gap in unbounded:
        if not _is_kept_by_bounds(timeline, gap, free):
            name = unused(f"{gap.early} <= {gap.late}", constraints)
            constraints[name] = Constraint(gap.early, "<=", gap.late, "end")

    narrowed = {name: bounds for name, bounds in free.items() if bounds != definition.free[name]}
    return with_fields(definition, model=with_values(definition.model, narrowed), constraints=constraints)


def _as_bound(gap: DateGap, free: dict[str, Free]) -> dict[str, Free]:
    """The narrower range that keeps a gap which is linear in a single value. Empty for any other gap."""
    width = gap.late - gap.early
    name, *others = [symbol.name for symbol in symbols([width])]
    if others or not is_linear(width, name):
        return {}
    at_zero, at_one = evaluate([width], {name: np.array([0.0, 1.0])})[0].tolist()
    slope = at_one - at_zero
    if not slope:
        return {}
    old = free[name]
    closed_at = min(max(-at_zero / slope, old.lower), old.upper)
    return {name: Free(closed_at, old.upper) if slope > 0 else Free(old.lower, closed_at)}


def _is_kept_by_bounds(timeline: Timeline, gap: DateGap, free: dict[str, Free]) -> bool:
    """As it is for `start` and `start + length`. A width that is linear in each value is least at a corner."""
    width = gap.late - gap.early
    names = [symbol.name for symbol in symbols([width]) if symbol.name in free]
    if len(names) > _MOST_BOX_DIMENSIONS or not all(is_linear(width, name) for name in names):
        return False
    far = _FAR * np.abs(timeline.fixed).max()
    ranges = [np.clip([free[name].lower, free[name].upper], -far, far) for name in names]
    corners = np.array(list(product(*ranges)))
    values = timeline.values(timeline.stated.p) | dict(zip(names, corners.T, strict=True))
    return bool(np.min(evaluate([width], values)[0]) >= -timeline.slack)


def projected(timeline: Timeline, p: np.ndarray, gaps: list[DateGap]) -> np.ndarray:
    """The point near `p` that keeps `gaps` and the bounds, by projecting on to the worst kept gap, again and again."""
    if not gaps:
        return timeline.with_final_time(p)
    stated = timeline.stated
    columns = [list(stated.slots).index(name) for name in timeline.variables]
    lower = np.array([stated.free[name].lower for name in timeline.variables])
    upper = np.array([stated.free[name].upper for name in timeline.variables])
    widths = [gap.late - gap.early for gap in gaps]
    rooms = np.array([gap.room for gap in gaps])

    p = p.copy()
    for _ in range(_MOST_PROJECTIONS):
        # The first row is `p`, and each other has one value moved.
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(p[columns]), 1.0)
        rows = np.tile(p, (1 + len(columns), 1))
        rows[1 + np.arange(len(columns)), columns] += steps
        spare = np.array(np.broadcast_arrays(*evaluate(widths, timeline.values(rows)))) - rooms[:, None]

        worst = spare[:, 0].argmin()
        shortfall = -spare[worst, 0]
        slope = (spare[worst, 1:] - spare[worst, 0]) / steps
        slope[(slope > 0) & (p[columns] >= upper)] = 0
        slope[(slope < 0) & (p[columns] <= lower)] = 0
        if not shortfall > _ALLOWED_SHORTFALL * timeline.slack or not slope.any():
            break
        p[columns] = np.clip(p[columns] + shortfall * slope / (slope @ slope), lower, upper)
    return timeline.with_final_time(p)
