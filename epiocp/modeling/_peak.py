"""`peak`: the largest value over time, as part of a terminal cost."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ModelError
from ._delays import undelayed
from ._evaluate import evaluate
from ._expression import Constraint, Expr, Symbol, as_expr, elementwise, flatten, symbols, walk
from ._lowering import unfolding
from ._values import Free, unused

if TYPE_CHECKING:
    from ._definition import Definition


def peak(expr: Any) -> Any:
    """The largest value that an expression takes over the horizon, for use in `terminal_cost`.

    The objective must be the worse for a higher peak: rewarding one is refused. To limit a peak,
    write the constraint `I <= cap`. To read one from a result, use `trajectory.peak`.

    Args:
        expr: An expression of states, controls, parameters and time, or a group of them.

    Returns:
        An expression; for a group, one for each member.

    Example:
        ep.Problem(model, terminal_cost=ep.peak(I), constraints=[ep.total(u) <= 10], final_time=100)
    """

    def node(item: Any) -> Expr:
        inner = as_expr(item, "ep.peak")
        if peaks([inner]):
            raise ModelError(f"ep.peak cannot take `{inner}`, which has a peak in it already.")
        return Expr("peak", (inner,))

    return elementwise(node, [expr])


def peaks(roots: Iterable[Expr]) -> list[Expr]:
    """The peaks in `roots`. One that is written twice counts once."""
    return list({form(node): node for node in walk(roots) if node.op == "peak"}.values())


def form(expr: Expr) -> Hashable:
    """What two expressions that are written alike have in common."""
    return tuple((op, *args, data) for op, args, data in flatten([expr])[0])


def first_heights(definition: Definition) -> np.ndarray:
    """What each peak's expression is at the start, with the controls off."""
    roots = [node.args[0] for node in definition.peaks]
    if definition.delayed:
        roots = unfolding(definition)(roots)
        definition = definition.lowered
    p = definition.p
    values = definition.values(p) | dict(zip(definition.controls, definition.off(p), strict=True))
    return np.array(evaluate(roots, values | {"t": definition.start_time}))


def _floors(definition: Definition) -> list[float | None]:
    """Below each peak, where the start shows that it is positive, so that a root or a logarithm of it is defined."""
    unknown = set(definition.controls) | set(definition.free)
    for name, value in definition.initial.items():
        if isinstance(value, Expr) and unknown & {symbol.name for symbol in symbols([value])}:
            unknown.add(name)
    floors: list[float | None] = []
    for node, first in zip(definition.peaks, first_heights(definition), strict=True):
        known = not unknown & {symbol.name for symbol in symbols([node])}
        floors.append(0.0 if known and first > 0 else None)
    return floors


def capped(definition: Definition) -> Definition:
    """The problem without its peaks. Their caps are its last parameters, and its last constraints."""
    rewritten = definition
    caps = []
    constraints = dict(definition.constraints)
    for node, floor in zip(definition.peaks, _floors(definition), strict=True):
        name = unused("peak", rewritten.model)
        rewritten = rewritten.with_parameter(name, Free(floor, None))
        caps.append(rewritten.symbol(name))
        constraints[unused(f"{node.args[0]} <= its peak", constraints)] = Constraint(node.args[0], "<=", caps[-1])
    cost = definition.terminal_cost_given(caps)
    return replace(rewritten, terminal_cost=cost, constraints=constraints, compiled=definition.cached("capped", dict))


def rewarded(node: Expr) -> ModelError:
    return ModelError(
        f"The objective rewards a higher `{node}`, which is not supported: a peak can only be pressed down. "
        "Check its sign and `maximize`. To reach a level, constrain it on a date, with ep.at."
    )


def with_stand_ins(definition: Definition) -> tuple[Expr, list[Expr]]:
    """The terminal cost with a symbol in place of each peak, to be given arrays of heights; and those symbols."""
    stand_ins = [Expr("symbol", data=Symbol(f"peak {k}", "parameter", 0)) for k in range(len(definition.peaks))]
    return definition.terminal_cost_given(stand_ins), stand_ins


def check_peaks(definition: Definition) -> None:
    """Refuse an objective that improves as a peak rises. What depends on the final state shows only in a solve."""
    if not definition.peaks:
        return
    cost, stand_ins = with_stand_ins(definition)
    (cost,) = undelayed([cost])
    firsts = np.nan_to_num(first_heights(definition))
    values = definition.values(definition.p) | {"t": definition.horizon[1]}
    values |= {symbol.data.name: first for symbol, first in zip(stand_ins, firsts, strict=True)}
    for node, symbol, first in zip(definition.peaks, stand_ins, firsts, strict=True):
        heights = first + (abs(first) or 1.0) * np.logspace(-6, 9, 61)
        costs = evaluate([-cost if definition.maximize else cost], values | {symbol.data.name: heights})[0]
        with np.errstate(invalid="ignore"):
            steps = np.diff(costs)
        if (steps < 0).any() and not (steps > 0).any():
            raise rewarded(node)
