"""Why the sweep refuses a problem or fails on it, in the user's names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import KINKS, Expr, symbols, walk
from ..simulation._faults import point
from ._passes import Sweep

ADVICE = "Use the direct method."


def refusal(definition: Definition) -> str | None:
    """Why a sweep cannot take this problem, where its form alone shows that."""
    for name, constraint in definition.constraints.items():
        if constraint.kind == "path":
            if any(symbol.kind == "state" for symbol in symbols([constraint.excess])):
                why = "a state constraint has a multiplier at every instant, which a sweep does not find"
            else:
                why = "it minimises the Hamiltonian between each control's own bounds, and over no other set"
            return f"The sweep cannot keep the path constraint `{name}`: {why}. {ADVICE}"
    for name, control in definition.model._controls.items():
        if control.hold is not None:
            return (
                f"The sweep cannot take the held control `{name}`: it chooses each control instant by instant, "
                f"but this one is constant over each {control.hold:g}. {ADVICE}"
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


def _corner(sweep: Sweep) -> tuple[Expr, float] | None:
    """The minimum, maximum or absolute value at whose corner the trajectory spends longest, and when."""
    definition, points, grid = sweep.definition, sweep.backward.points, sweep.iterate.grid
    values = point(definition, sweep.iterate.p, points.t, points.x, points.u)
    found = []
    ending = {id(node) for node in walk([definition.terminal_cost])}
    for node in walk(definition.expressions):
        if node.op in KINKS and any(symbol.kind in ("state", "control") for symbol in symbols([node])):
            switch = node.args[0] if len(node.args) == 1 else node.args[0] - node.args[1]
            gap = np.abs(evaluate([switch], values, points.regime[:, 0])[0])
            near = gap < 1e-2 * gap.max()
            if id(node) in ending and near[-1]:
                return node, float(points.t[-1])
            if id(node) not in ending and near.any():
                found.append((grid.weights @ near, node, float(np.median(points.t[near]))))
    return max(found, key=lambda item: item[0])[1:] if found else None


def why_unsettled(sweep: Sweep, error: float, iterations: int) -> str:
    opening = f"The sweep did not converge in {iterations:,} iterations"
    opening += f": its relative error is still {error:.1e}." if np.isfinite(error) else "."
    if corner := _corner(sweep):
        return (
            f"{opening} Near t = {corner[1]:.4g} it is at the corner of `{corner[0]}`, where Pontryagin's conditions "
            "have no derivative to take. Round the corner off, or write it as a constraint and use the direct method."
        )
    lower, upper = sweep.iterate.bounds
    for j in np.flatnonzero((sweep.backward.slopes.curvature < 0).any(axis=0) & (lower < upper)):
        return (
            f"{opening} The Hamiltonian is not convex in `{sweep.definition.controls[j]}`, so its minimiser jumps, "
            f"and the best policy may switch without end. Give that control a convex cost. {ADVICE}"
        )
    return (
        f"{opening} That happens when the states are unstable, so that errors grow along each pass, or when "
        f"the cost has no minimum. {ADVICE}"
    )


def why_unbounded(sweep: Sweep) -> str:
    name = sweep.definition.controls[int(np.abs(sweep.iterate.u).max(axis=(0, 1)).argmax())]
    return (
        f"The problem is unbounded: the cost falls without limit (past {sweep.cost:.3g}) as `{name}` grows. "
        "Give it bounds, or a cost that grows faster."
    )


def why_not_bang_bang(sweep: Sweep, linear: np.ndarray) -> str:
    """`sweep` is the last one with smoothed controls."""
    grid, inside = sweep.iterate.grid, linear & sweep.iterate.between_bounds
    j = int(np.where(linear, grid.widths @ inside, -1).argmax())
    ends = grid.edges[np.flatnonzero(np.diff(inside[:, j], prepend=False, append=False))].reshape(-1, 2)
    points = sweep.backward.points
    plain = replace(points, shared=sweep.hamiltonian.pack(sweep.iterate.p, sweep.multipliers))
    if (sweep.hamiltonian.slopes(plain).curvature[:, j] < 0).any():
        cause = "The Hamiltonian is concave in it, so the best policy may switch without end."
    elif len(ends):
        first, last = ends[np.diff(ends).argmax()]
        digits = 3 + max(0, int(np.log10(max(abs(first), abs(last)) / (last - first))))
        cause = (
            f"It seems to have a singular arc from about t = {first:.{digits}g} to {last:.{digits}g}, "
            "on which the Hamiltonian does not determine it."
        )
    else:
        cause = "It may have a short singular arc, or very many switches."
    return (
        f"`{sweep.definition.controls[j]}` has no convex cost, and no bang-bang policy that the sweep found "
        f"minimises the Hamiltonian. {cause} Use the direct method, or give the control a quadratic cost."
    )
