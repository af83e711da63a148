"""A problem with peaks in its cost: each becomes a free cap, under which its expression must stay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import ModelError
from ._definition import Definition
from ._delays import Unfolding, undelayed
from ._evaluate import evaluate
from ._expression import Constraint, Expr
from ._graph import symbols
from ._model_data import internal_symbol
from ._peak import with_heights
from ._restating import with_parameter
from ._values import Free, unused


def first_heights(definition: Definition) -> np.ndarray:
    """What each peak's expression is at the start, with the controls off."""
    roots = [node.args[0] for node in definition.peaks]
    if definition.delayed:
        parameters = {**definition.parameters, **definition.settled}
        end = definition.horizon[1]
        roots = Unfolding(definition.model, parameters, definition.start_time, end, definition.schedule.slack)(roots)
        definition = definition.lowered
    p = definition.p
    values = definition.values(p) | dict(zip(definition.inputs, definition.off(p), strict=True))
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
        rewritten = with_parameter(rewritten, name, Free(floor, None))
        caps.append(rewritten.model.symbols[name])
        constraints[unused(f"{node.args[0]} <= its peak", constraints)] = Constraint(node.args[0], "<=", caps[-1])
    cost = with_heights(definition.terminal_cost, caps)
    return replace(
        rewritten, terminal_cost=cost, constraints=constraints, compiled=definition.compiled.of_rewriting("capped")
    )


def rewarded(node: Expr) -> ModelError:
    return ModelError(
        f"The objective rewards a higher `{node}`, which is not supported: a peak can only be pressed down. "
        "Check its sign and `maximize`. To reach a level, constrain it on a date, with ep.at."
    )


def with_stand_ins(definition: Definition) -> tuple[Expr, list[Expr]]:
    """The terminal cost with a symbol in place of each peak, to be given arrays of heights; and those symbols."""
    stand_ins = [internal_symbol(f"peak {k}", "parameter") for k in range(len(definition.peaks))]
    return with_heights(definition.terminal_cost, stand_ins), stand_ins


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
