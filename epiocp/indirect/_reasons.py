"""Why the sweep refuses a problem or fails on it, in the user's names."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._message import Cost, Message, Time
from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Constraint, Expr
from ..modeling.expressions._graph import symbols, walk
from ..simulation._faults import labelled, undefined
from ._settings import DIAGNOSING
from .hamiltonian._corners import corners, inputs_in, symbol_kinds
from .passes._grid import NODE_COUNT
from .passes._sweep import PontryaginSweep

ADVICE = "Use the direct method."

_ROUGH_DIGITS = 3  # of a cost, or of the length of an arc
_CORNER_DIGITS = 4  # of the time at a corner


# Refusals


def refusal(definition: Definition) -> str | None:
    """Why a sweep cannot take this problem, where its form alone shows that."""
    if definition.peaks:
        return (
            f"The sweep cannot minimise `{definition.peaks[0]}`: a peak is a limit at all times, and has a multiplier "
            f"at every instant, which a sweep does not find. {ADVICE}"
        )
    for name, constraint in definition.constraints.items():
        if constraint.kind == "path":
            return _path_refusal(name, constraint)
    for name in definition.controls:
        if reason := _control_refusal(definition, name):
            return reason
    if isinstance(definition.final_time, Expr) and "final_time" in definition.free:
        return (
            f"The sweep cannot take a final time that depends on free parameters (`{definition.final_time}`). "
            "Write final_time=ep.Free(lower, upper), or use the direct method."
        )
    return None


def _path_refusal(name: str, constraint: Constraint) -> str:
    if "state" in symbol_kinds(constraint.excess):
        why = "a state constraint has a multiplier at every instant, which a sweep does not find"
    else:
        why = "it minimises the Hamiltonian between each control's own bounds, and over no other set"
    return f"The sweep cannot keep the path constraint `{name}`: {why}. {ADVICE}"


def _control_refusal(definition: Definition, name: str) -> str | None:
    control = definition.model.controls[name]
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
    bounds = [bound for bound in (control.lower, control.upper) if bound is not None]
    for symbol in symbols(bounds):
        if symbol.name in definition.free:
            return f"The sweep needs fixed bounds, but one of `{name}` depends on the free `{symbol.name}`. {ADVICE}"
    return None


# Failures


def why_out_of_time(time_limit: float | None) -> str:
    return f"The sweep reached its time limit of {time_limit or 0:g} s before it converged. Raise `time_limit`."


def why_too_stiff(when: float, most_steps: int) -> Message:
    return Message(
        "The equations are too stiff for the sweep: near t = ",
        Time(when),
        f" they change so fast that its explicit steps would number more than {most_steps:,}. "
        "Use the direct method, which is implicit.",
    )


def why_undefined(sweep: PontryaginSweep, node: int) -> Message:
    """`node` is the latest at which the costates are not numbers. The cause may be anywhere in its step."""
    definition = sweep.definition
    points = sweep.backward.points
    expressions = labelled(definition) | {"The terminal cost": definition.terminal_cost}
    for suspect in range(node, max(node - NODE_COUNT, -1), -1):
        values = symbol_values(definition, sweep.iterate.p, points.t[suspect], points.x[suspect], points.u[suspect])
        if reason := undefined(expressions, values, slopes=True):
            return reason
    return Message(
        "The costates or the constraints are not numbers near t = ",
        Time(points.t[node]),
        ". Check that every term has a value and a derivative there.",
    )


def why_infeasible(sweep: PontryaginSweep) -> str:
    worst = int(sweep.relative_misses.argmax())
    name = list(sweep.hamiltonian.constraints)[worst]
    return (
        f"The sweep found no policy that keeps the constraint `{name}`: the nearest misses it by "
        f"{abs(sweep.excess[worst]):.4g}. Loosen it, widen the controls' bounds, or allow more time."
    )


def why_unbounded(sweep: PontryaginSweep) -> Message:
    largest = int(np.abs(sweep.iterate.u).max(axis=(0, 1)).argmax())
    return Message(
        "The problem is unbounded: the cost falls without limit (past ",
        Cost(sweep.cost, _ROUGH_DIGITS),
        f") as `{sweep.definition.inputs[largest]}` grows. Give it bounds, or a cost that grows faster.",
    )


def why_not_converged(sweep: PontryaginSweep, error: float, iterations: int) -> str | Message:
    ending = f": its relative error is still {error:.1e}." if np.isfinite(error) else "."
    opening = f"The sweep did not converge in {iterations:,} iterations{ending}"
    if visit := _longest_visit_to_a_corner(sweep):
        return Message(f"{opening} ", _at_corner(visit.corner, visit.time))
    lower, upper = sweep.iterate.bounds
    concave = (sweep.backward.slopes.curvature < 0).any(axis=0) & (lower < upper)
    if concave.any():
        name = sweep.definition.inputs[concave.argmax()]
        return (
            f"{opening} The Hamiltonian is not convex in `{name}`, so its minimiser jumps, "
            f"and the best policy may switch without end. Give that control a convex cost. {ADVICE}"
        )
    return (
        f"{opening} That happens when the states are unstable, so that errors grow along each pass, or when "
        f"the cost has no minimum. {ADVICE}"
    )


# Bang-bang controls


def why_no_minimum(control: str) -> str:
    return (
        f"The Hamiltonian is not convex in `{control}`, which lacks a bound, so it has no minimum "
        "for the sweep to take. Bound it on both sides, give it a quadratic cost, or use the direct method."
    )


def why_not_bang_bang(sweep: PontryaginSweep, bang_bang: np.ndarray) -> Message:
    """`sweep` is the last one with smoothed controls. The control that is longest between its bounds is blamed."""
    interior = bang_bang & sweep.iterate.between_bounds
    j = int(np.where(bang_bang, sweep.grid.widths @ interior, -1).argmax())
    return Message(
        f"`{sweep.definition.inputs[j]}` has no convex cost, and no bang-bang policy that the sweep found "
        "minimises the Hamiltonian. ",
        _cause_of_interior_values(sweep, j, interior[:, j]),
        " Use the direct method, or give the control a quadratic cost.",
    )


def _cause_of_interior_values(sweep: PontryaginSweep, j: int, interior: np.ndarray) -> Message:
    """`interior` says, by step, whether control j is between its bounds."""
    hamiltonian = sweep.hamiltonian
    unsmoothed = replace(sweep.backward.points, shared=hamiltonian.pack(sweep.iterate.p, sweep.multipliers))
    if (hamiltonian.slopes(unsmoothed).curvature[:, j] < 0).any():
        return Message("The Hamiltonian is concave in it, so the best policy may switch without end.")
    if not interior.any():
        return Message("It may have a short singular arc, or very many switches.")
    changes = np.flatnonzero(np.diff(interior, prepend=False, append=False))
    arcs = sweep.grid.edges[changes].reshape(-1, 2)
    first, last = arcs[np.diff(arcs).argmax()]
    shared_digits = max(0, int(np.log10(max(abs(first), abs(last)) / (last - first))))
    digits = shared_digits + _ROUGH_DIGITS
    return Message(
        "It seems to have a singular arc from about t = ",
        Time(first, digits),
        " to ",
        Time(last, digits),
        ", on which the Hamiltonian does not determine it.",
    )


# Corners


class _CornerVisit(NamedTuple):
    corner: Expr
    time: float
    duration: float


def why_false_extremal(sweep: PontryaginSweep) -> Message | None:
    """A control that follows a corner which moves with the states minimises H, but by the wrong costates."""
    points = sweep.backward.points
    lower, upper = sweep.iterate.bounds
    for corner in corners(sweep.definition):
        if not symbol_kinds(corner) >= {"state", "control"}:
            continue
        distance, size = _distance_from(corner, sweep)
        off_its_bounds = inputs_in(sweep.definition, [corner]) & (points.u > lower) & (points.u < upper)
        following = (distance < DIAGNOSING.on_corner * size) & off_its_bounds.any(axis=1) & (size > 0)
        lasts = sweep.grid.weights @ following > DIAGNOSING.least_corner_time * sweep.grid.span
        if lasts and following.sum() > DIAGNOSING.least_corner_nodes:
            return _at_corner(corner, float(np.median(points.t[following])))
    return None


def _longest_visit_to_a_corner(sweep: PontryaginSweep) -> _CornerVisit | None:
    """Ending at a corner of the terminal cost comes before any other."""
    t = sweep.backward.points.t
    in_terminal_cost = {id(node) for node in walk([sweep.definition.terminal_cost])}
    visits = []
    for corner in corners(sweep.definition):
        if symbol_kinds(corner).isdisjoint({"state", "control"}):
            continue
        distance, _ = _distance_from(corner, sweep)
        near = distance < DIAGNOSING.near_corner * distance.max()
        if id(corner) in in_terminal_cost:
            if near[-1]:
                return _CornerVisit(corner, float(t[-1]), duration=0.0)
        elif near.any():
            visits.append(_CornerVisit(corner, float(np.median(t[near])), duration=sweep.grid.weights @ near))
    return max(visits, key=lambda visit: visit.duration, default=None)


def _distance_from(corner: Expr, sweep: PontryaginSweep) -> tuple[np.ndarray, np.ndarray]:
    """At each node, how far the trajectory is from a corner, and the size of what is compared there."""
    points = sweep.backward.points
    values = symbol_values(sweep.definition, sweep.iterate.p, points.t, points.x, points.u)
    sides = [np.broadcast_to(side, points.t.shape) for side in evaluate(corner.args, values, points.regime[:, 0])]
    left = sides[0]
    right = sides[1] if len(sides) == 2 else np.zeros_like(left)  # an absolute value compares with 0
    distance = np.abs(left - right)
    if left.any() and right.any():
        return distance, np.maximum(np.abs(left), np.abs(right))
    return distance, np.full_like(distance, distance.max())


def _at_corner(corner: Expr, when: float) -> Message:
    return Message(
        "Near t = ",
        Time(when, _CORNER_DIGITS),
        f" the sweep is at the corner of `{corner}`, where the adjoint equations have no "
        "derivative to take. Round the corner off, or write it as a constraint and use the direct method.",
    )
