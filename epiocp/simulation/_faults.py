"""Errors of modelling that a trajectory shows, in the user's own names and times.

There are two: a term that is not a number, and a compartment that its own equation takes below zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import EquationError, ModelError
from .._message import Message, Time
from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Expr
from ..modeling.expressions._graph import symbols, walk
from ._delays import Lowered, lowered_along
from ._piecewise import Piecewise, sample_times

MOST_VALUES_SHOWN = 6  # in one message

# Of a compartment's largest value. A constraint such as `S >= 0` holds only to a tolerance, and so must its sign.
_SIGN_TOLERANCE = 1e-4
_OUTFLOW_CHECKS = 257  # times at which the rate of a falling compartment is looked at, besides its samples
_CROSSING_DIGITS = 4  # of the time at which it passes 0, which is interpolated linearly


def out_of_bounds(name: str, value: float, t: float, lower: float, upper: float) -> ModelError:
    return ModelError(f"The control `{name}` is {value:.6g} at t = {t:.6g}, outside its bounds [{lower:g}, {upper:g}].")


# A term that is not a number


def labelled(definition: Definition) -> dict[str, Expr]:
    """What is evaluated at every instant, by the words that a message uses for it."""
    parts = {f"The equation of `{name}`": rate for name, rate in definition.rates.items()}
    parts["The running cost"] = definition.running_cost
    for name, constraint in definition.constraints.items():
        if constraint.kind in ("path", "total"):
            parts[f"The constraint `{name}`"] = constraint.excess
    return parts


def undefined(parts: Mapping[str, Expr], values: Mapping[str, Any], *, slopes: bool = False) -> Message | None:
    """A sentence on the first of `parts` that is not finite at one point or, with `slopes`, has no derivative there."""
    for label, root in parts.items():
        nodes = list(walk([root]))  # operands come first, so the innermost fault is the one that is named
        results = dict(zip(map(id, nodes), evaluate(nodes, values), strict=True))
        for node in nodes:
            if not np.isfinite(results[id(node)]) and not np.isfinite(results[id(root)]):
                return _not_a_number(label, node, results[id(node)], values)
            if slopes and _is_root_of_zero(node, results):
                return _not_smooth(label, node, values)
    return None


def _is_root_of_zero(node: Expr, results: Mapping[int, Any]) -> bool:
    """Whether `node` is a fractional power of something that varies, and is 0 here."""
    is_fractional = node.op == "sqrt" or (node.op == "power" and results[id(node.args[1])] % 1 != 0)
    if not is_fractional:
        return False
    base = node.args[0]
    return bool(results[id(base)] == 0 and symbols([base]))


def _not_a_number(label: str, node: Expr, result: Any, values: Mapping[str, Any]) -> Message:
    cause = "divides by zero" if node.op == "divide" else f"is {result}"
    return Message(
        f"{label} is not a number (NaN) at t = ",
        Time(float(values["t"])),
        f": `{node}` {cause}{_where(node, values)}. "
        "Check the values, or keep the term defined, for instance with a small offset.",
    )


def _not_smooth(label: str, node: Expr, values: Mapping[str, Any]) -> Message:
    return Message(
        f"{label} has a derivative that is not a number (NaN) at t = ",
        Time(float(values["t"])),
        f": `{node}` is not smooth at 0{_where(node, values)}. "
        "Start away from 0, or add a small offset under the power.",
    )


def _where(node: Expr, values: Mapping[str, Any]) -> str:
    """A clause with the values of the symbols in `node`. The suspects, which are not positive, come first."""
    names = [symbol.name for symbol in symbols([node]) if symbol.kind != "time"]
    if not names:
        return ""
    names.sort(key=lambda name: values[name] > 0)
    return ", where " + ", ".join(f"{name} = {float(values[name]):.4g}" for name in names[:MOST_VALUES_SHOWN])


# A compartment below zero. Its samples are counted through all the segments.


def check_sign(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> None:
    """Raise if the equations themselves, and not rounding, take a compartment below zero."""
    samples = states.values
    if not samples.size or samples.min() >= 0:
        return
    largest = np.abs(samples).max(axis=(0, 1))
    negative = (samples < -_SIGN_TOLERANCE * largest) & definition.nonnegative
    if not negative.any():
        return

    lowered = lowered_along(definition, p, controls, states)
    negative = negative.reshape(-1, len(largest))
    clearly_below = negative.argmax(axis=0).tolist()  # by state, the first such sample
    suspects = np.flatnonzero(negative.any(axis=0)).tolist()
    for state in sorted(suspects, key=lambda state: clearly_below[state]):
        _check_fall(definition, lowered, states, state, clearly_below[state])


def _check_fall(stated: Definition, lowered: Lowered, states: Piecewise, state: int, clearly_below: int) -> None:
    """Raise if the model is the cause of this compartment's being negative by the sample `clearly_below`."""
    name = stated.states[state]
    times = sample_times(states.edges).ravel()
    values = states.values[:, :, state].ravel()
    last_above = int(np.flatnonzero(values[: clearly_below + 1] >= 0).max(initial=-1))
    first_below = last_above + 1

    if first_below % states.terms == 0:  # a segment begins below 0
        cause = "impulse on" if first_below else "initial value of"
        opening = f"The {cause} `{name}` makes that compartment negative at t = "
        advice = ". This is a modelling error: more is taken out than it holds."
        raise EquationError(Message(opening, Time(times[first_below]), advice))

    if not _flows_out_when_empty(lowered, states, state, times[last_above : clearly_below + 1]):
        return
    share = values[last_above] / (values[last_above] - values[first_below])
    when = times[last_above] + share * (times[first_below] - times[last_above])
    opening = f"The equation of `{name}` drives that compartment negative at t = "
    advice = (
        f": {name}' = {stated.rates[name]} still falls when {name} is 0. This is a modelling error. "
        f"Make its outflows proportional to {name}, or add the constraint `{name} >= 0` if a control "
        "empties it; if it may be negative, declare it with model.states."
    )
    if lowered.definition.delayed_inputs:
        advice += " With a delay, check that its history takes out no more than the initial state holds."
    raise EquationError(Message(opening, Time(when, _CROSSING_DIGITS), advice))


def _flows_out_when_empty(lowered: Lowered, states: Piecewise, state: int, falling: np.ndarray) -> bool:
    """Whether this compartment's rate, were it empty, would be negative at or between the times `falling`."""
    definition, p, inputs = lowered
    t = np.union1d(np.linspace(falling[0], falling[-1], _OUTFLOW_CHECKS), falling)
    margin = definition.schedule.slack / 2
    inside = np.clip(t, t[0] + margin, t[-1] - margin)
    x = np.maximum(states(t, inside), np.where(definition.nonnegative, 0.0, -np.inf))
    x[:, state] = 0.0
    values = symbol_values(definition, p, t, x, inputs(t, inside))
    (rate,) = evaluate([definition.rates[definition.states[state]]], values, inside)
    return not np.all(rate >= 0)
