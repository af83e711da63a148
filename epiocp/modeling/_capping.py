"""A problem with peaks in its cost, in epigraph form.

Each peak(g) becomes a free parameter, its cap, with the path constraint g <= cap. The two problems have the same
optimum as long as the objective is the worse for a higher peak, since the cap is then pressed down on to g.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import ModelError
from ._definition import Definition
from ._restating import with_parameter
from .expressions._evaluate import evaluate
from .expressions._expression import Constraint, Expr
from .expressions._graph import symbols
from .expressions._peak import with_heights
from .expressions._values import Free, unused
from .models._delays import Unfolding, undelayed
from .models._model_data import internal_symbol

# The rises of a peak at which `check_peaks` tries the cost, as multiples of its height at the start.
_TRIAL_RISES = np.logspace(-6, 9, 61)


def capped(definition: Definition) -> Definition:
    """The problem without its peaks. Their caps are its last parameters, and its last constraints."""
    rewritten = definition
    caps = []
    constraints = dict(definition.constraints)
    for peak, lower_bound in zip(definition.peaks, _lower_bounds(definition), strict=True):
        cap_name = unused("peak", rewritten.model)
        rewritten = with_parameter(rewritten, cap_name, Free(lower_bound, upper=None))
        cap = rewritten.model.symbols[cap_name]
        caps.append(cap)
        (expr,) = peak.args
        constraint_name = unused(f"{expr} <= its peak", constraints)
        constraints[constraint_name] = Constraint(expr, "<=", cap)
    return replace(
        rewritten,
        terminal_cost=with_heights(definition.terminal_cost, caps),
        constraints=constraints,
        compiled=definition.compiled.of_rewriting("capped"),
    )


def _lower_bounds(definition: Definition) -> list[float | None]:
    """For each cap: 0 if the start shows that the peak is positive, so that a root or a logarithm of it is defined."""
    chosen = set(definition.controls) | set(definition.free)  # what the solver has a say in at the start
    for name, value in definition.initial.items():
        if isinstance(value, Expr) and _depends_on(value, chosen):
            chosen.add(name)
    bounds: list[float | None] = []
    for peak, height in zip(definition.peaks, _initial_heights(definition), strict=True):
        surely_positive = height > 0 and not _depends_on(peak, chosen)
        bounds.append(0.0 if surely_positive else None)
    return bounds


def _depends_on(expr: Expr, names: set[str]) -> bool:
    return any(symbol.name in names for symbol in symbols([expr]))


def _initial_heights(definition: Definition) -> np.ndarray:
    """What each peak's expression is at the start, with the controls off."""
    roots = [peak.args[0] for peak in definition.peaks]
    start = definition.start_time
    if definition.delayed:
        parameters = {**definition.parameters, **definition.settled}
        _, end = definition.horizon
        unfold = Unfolding(definition.model, parameters, start, end, definition.schedule.slack)
        roots = unfold(roots)
    lowered = definition.lowered
    inputs = dict(zip(lowered.inputs, lowered.off(lowered.p), strict=True))
    values = lowered.values(lowered.p) | inputs | {"t": start}
    return np.array(evaluate(roots, values))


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
    loss = -cost if definition.maximize else cost

    names = [symbol.data.name for symbol in stand_ins]
    heights = dict(zip(names, np.nan_to_num(_initial_heights(definition)), strict=True))
    _, end = definition.horizon
    values = definition.values(definition.p) | {"t": end} | heights
    for peak, (name, height) in zip(definition.peaks, heights.items(), strict=True):
        trial_heights = height + (abs(height) or 1.0) * _TRIAL_RISES
        (losses,) = evaluate([loss], values | {name: trial_heights})
        with np.errstate(invalid="ignore"):
            steps = np.diff(losses)
        if (steps < 0).any() and not (steps > 0).any():
            raise rewarded_peak_error(peak)


def rewarded_peak_error(node: Expr) -> ModelError:
    """The error for an objective that improves as the peak `node` rises."""
    return ModelError(
        f"The objective rewards a higher `{node}`, which is not supported: a peak can only be pressed down. "
        "Check its sign and `maximize`. To reach a level, constrain it on a date, with ep.at."
    )
