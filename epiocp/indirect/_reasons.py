"""Why the sweep refuses a problem or fails on it, in the user's names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._message import Cost, Message, Time
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr
from ..modeling._graph import symbols, walk
from ..simulation._faults import point
from ._hamiltonian import corners, kinds
from ._passes import Sweep

ADVICE = "Use the direct method."


def refusal(definition: Definition) -> str | None:
    """Why a sweep cannot take this problem, where its form alone shows that."""
    for peak in definition.peaks:
        return (
            f"The sweep cannot minimise `{peak}`: a peak is a limit at all times, and has a multiplier at every "
            f"instant, which a sweep does not find. {ADVICE}"
        )
    for name, constraint in definition.constraints.items():
        if constraint.kind == "path":
            if "state" in kinds(constraint.excess):
                why = "a state constraint has a multiplier at every instant, which a sweep does not find"
            else:
                why = "it minimises the Hamiltonian between each control's own bounds, and over no other set"
            return f"The sweep cannot keep the path constraint `{name}`: {why}. {ADVICE}"
    for name, control in definition.model.controls.items():
        if control.hold is not None:
            return (
                f"The sweep cannot take the held control `{name}`: it chooses each control instant by instant, "
                f"but this one is constant over each {control.hold:g}. {ADVICE}"
            )
        if control.max_change is not None:
            return (
                f"The sweep cannot keep the `max_change` of `{name}`: it chooses each control instant by instant, "
                f"whatever it was just before. {ADVICE}"
            )
        for symbol in symbols(bound for bound in (control.lower, control.upper) if bound is not None):
            if symbol.name in definition.free:
                return (
                    f"The sweep needs fixed bounds, but one of `{name}` depends on the free `{symbol.name}`. {ADVICE}"
                )
    if isinstance(definition.final_time, Expr) and "final_time" in definition.free:
        return (
            f"The sweep cannot take a final time that depends on free parameters (`{definition.final_time}`). "
            "Write final_time=ep.Free(lower, upper), or use the direct method."
        )
    return None


def why_infeasible(sweep: Sweep) -> str:
    worst = int((np.abs(sweep.unmet) / sweep.excess_scales).argmax())
    name = list(sweep.hamiltonian.constraints)[worst]
    return (
        f"The sweep found no policy that keeps the constraint `{name}`: the nearest misses it by "
        f"{abs(sweep.excess[worst]):.4g}. Loosen it, widen the controls' bounds, or allow more time."
    )


def _sides(sweep: Sweep, corner: Expr) -> tuple[np.ndarray, np.ndarray]:
    """At each node, how far the trajectory is from a corner, and the size of what is compared there."""
    points = sweep.backward.points
    values = point(sweep.definition, sweep.iterate.p, points.t, points.x, points.u)
    sides = [np.broadcast_to(side, points.t.shape) for side in evaluate(corner.args, values, points.regime[:, 0])]
    gap = np.abs(sides[0] - sides[1] if sides[1:] else sides[0])
    one_sided = not sides[1:] or not (sides[0].any() and sides[1].any())
    return gap, np.full_like(gap, gap.max()) if one_sided else np.abs(sides).max(axis=0)


def _at_corner(corner: Expr, when: float) -> Message:
    return Message(
        "Near t = ",
        Time(when, 4),
        f" the sweep is at the corner of `{corner}`, where the adjoint equations have no "
        "derivative to take. Round the corner off, or write it as a constraint and use the direct method.",
    )


def why_false_extremal(sweep: Sweep) -> Message | None:
    """A control that follows a corner which moves with the states minimises H, but by the wrong costates."""
    points = sweep.backward.points
    lower, upper = sweep.iterate.bounds
    for corner in corners(sweep.definition):
        if kinds(corner) >= {"state", "control"}:
            gap, size = _sides(sweep, corner)
            involved = np.isin(sweep.definition.inputs, [symbol.name for symbol in symbols([corner])])
            moving = (involved & (points.u > lower) & (points.u < upper)).any(axis=1)
            following = (gap < 1e-6 * size) & moving & (size > 0)
            if sweep.iterate.grid.weights @ following > 1e-3 * sweep.iterate.grid.span and following.sum() > 6:
                return _at_corner(corner, float(np.median(points.t[following])))
    return None


def _nearest_corner(sweep: Sweep) -> tuple[Expr, float] | None:
    """The corner at which the trajectory spends longest, and when."""
    t = sweep.backward.points.t
    found = []
    ending = {id(node) for node in walk([sweep.definition.terminal_cost])}
    for corner in corners(sweep.definition):
        if kinds(corner) & {"state", "control"}:
            gap = _sides(sweep, corner)[0]
            near = gap < 1e-2 * gap.max()
            if id(corner) in ending and near[-1]:
                return corner, float(t[-1])
            if id(corner) not in ending and near.any():
                found.append((sweep.iterate.grid.weights @ near, corner, float(np.median(t[near]))))
    return max(found, key=lambda item: item[0])[1:] if found else None


def why_unsettled(sweep: Sweep, error: float, iterations: int) -> str | Message:
    opening = f"The sweep did not converge in {iterations:,} iterations"
    opening += f": its relative error is still {error:.1e}." if np.isfinite(error) else "."
    if corner := _nearest_corner(sweep):
        return Message(f"{opening} ", _at_corner(*corner))
    lower, upper = sweep.iterate.bounds
    for j in np.flatnonzero((sweep.backward.slopes.curvature < 0).any(axis=0) & (lower < upper)):
        return (
            f"{opening} The Hamiltonian is not convex in `{sweep.definition.inputs[j]}`, so its minimiser jumps, "
            f"and the best policy may switch without end. Give that control a convex cost. {ADVICE}"
        )
    return (
        f"{opening} That happens when the states are unstable, so that errors grow along each pass, or when "
        f"the cost has no minimum. {ADVICE}"
    )


def why_unbounded(sweep: Sweep) -> Message:
    name = sweep.definition.inputs[int(np.abs(sweep.iterate.u).max(axis=(0, 1)).argmax())]
    return Message(
        "The problem is unbounded: the cost falls without limit (past ",
        Cost(sweep.cost, 3),
        f") as `{name}` grows. Give it bounds, or a cost that grows faster.",
    )


def why_not_bang_bang(sweep: Sweep, linear: np.ndarray) -> Message:
    """`sweep` is the last one with smoothed controls."""
    grid = sweep.iterate.grid
    inside = linear & sweep.iterate.between_bounds
    j = int(np.where(linear, grid.widths @ inside, -1).argmax())
    ends = grid.edges[np.flatnonzero(np.diff(inside[:, j], prepend=False, append=False))].reshape(-1, 2)
    points = sweep.backward.points
    plain = replace(points, shared=sweep.hamiltonian.pack(sweep.iterate.p, sweep.multipliers))
    if (sweep.hamiltonian.slopes(plain).curvature[:, j] < 0).any():
        cause = Message("The Hamiltonian is concave in it, so the best policy may switch without end.")
    elif len(ends):
        first, last = ends[np.diff(ends).argmax()]
        digits = 3 + max(0, int(np.log10(max(abs(first), abs(last)) / (last - first))))
        cause = Message(
            "It seems to have a singular arc from about t = ",
            Time(first, digits),
            " to ",
            Time(last, digits),
            ", on which the Hamiltonian does not determine it.",
        )
    else:
        cause = Message("It may have a short singular arc, or very many switches.")
    return Message(
        f"`{sweep.definition.inputs[j]}` has no convex cost, and no bang-bang policy that the sweep found "
        "minimises the Hamiltonian. ",
        cause,
        " Use the direct method, or give the control a quadratic cost.",
    )
