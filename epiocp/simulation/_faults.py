"""Why a trajectory went wrong, in the user's own names and times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import AccuracyWarning, EquationError, ModelError, warn
from .._message import Message, Time
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr
from ..modeling._graph import symbols, walk
from ._delays import linked, lowered_run
from ._piecewise import Piecewise, sample_times
from ._segment import TINY
from .single._lsoda import HUGE, Stall

_MOST_LOST = 200  # compartments, beyond which their eigenvalues cost more than the simulation
_EXPLOSIVE = 1e6  # e-folds in one segment, at a pace that no solution could keep up


def point(definition: Definition, p: np.ndarray, t: Any, x: np.ndarray, u: np.ndarray) -> dict[str, Any]:
    """Every symbol's value by name. States and controls are on the last axis of `x` and `u`."""
    values: dict[str, Any] = dict(zip(definition.slots, p, strict=True))
    values.update(zip(definition.states, np.moveaxis(x, -1, 0), strict=True))
    values.update(zip(definition.inputs, np.moveaxis(u, -1, 0), strict=True))
    return values | {"t": t}


def labelled(definition: Definition) -> dict[str, Expr]:
    """What is evaluated at every instant, by the words that a message uses for it."""
    parts = {f"The equation of `{name}`": rate for name, rate in definition.rates.items()}
    parts["The running cost"] = definition.running_cost
    for name, constraint in definition.constraints.items():
        if constraint.kind in ("path", "total"):
            parts[f"The constraint `{name}`"] = constraint.excess
    return parts


def _situation(node: Expr, values: Mapping[str, Any]) -> str:
    names = [symbol.name for symbol in symbols([node]) if symbol.kind != "time"]
    names.sort(key=lambda name: values[name] > 0)
    return ", where " + ", ".join(f"{name} = {float(values[name]):.4g}" for name in names[:6]) if names else ""


def undefined(parts: Mapping[str, Expr], values: Mapping[str, Any], slopes: bool = False) -> Message | None:
    """A sentence on the first of `parts` that is not finite at one point, or (`slopes`) has no derivative."""
    for label, root in parts.items():
        nodes = list(walk([root]))
        results = dict(zip(map(id, nodes), evaluate(nodes, values), strict=True))
        for node in nodes:
            when = Time(float(values["t"]))
            if not np.isfinite(results[id(node)]) and not np.isfinite(results[id(root)]):
                cause = "divides by zero" if node.op == "divide" else f"is {results[id(node)]}"
                return Message(
                    f"{label} is not a number (NaN) at t = ",
                    when,
                    f": `{node}` {cause}{_situation(node, values)}. "
                    "Check the values, or keep the term defined, for instance with a small offset.",
                )
            root_like = node.op == "sqrt" or (node.op == "power" and results[id(node.args[1])] % 1 != 0)
            if slopes and root_like and results[id(node.args[0])] == 0 and symbols([node.args[0]]):
                return Message(
                    f"{label} has a derivative that is not a number (NaN) at t = ",
                    when,
                    f": `{node}` is not smooth "
                    f"at 0{_situation(node, values)}. Start away from 0, or add a small offset under the power.",
                )
    return None


def out_of_bounds(name: str, value: float, t: float, lower: float, upper: float) -> ModelError:
    return ModelError(f"The control `{name}` is {value:.6g} at t = {t:.6g}, outside its bounds [{lower:g}, {upper:g}].")


def explain_failure(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    x: np.ndarray,
    start: float,
    end: float,
    stall: Stall | None,
) -> EquationError:
    """What the point at which integration from `x` stalled shows. The model is blamed only for what it shows."""
    if stall is None:
        return EquationError(
            Message("The equations were not integrated between t = ", Time(start), " and ", Time(end), ".")
        )
    when = start + stall.share * (end - start)
    reached = np.abs(stall.x[:-1])
    pace = np.where(reached > 1e3 * np.abs(x), stall.rates[:-1] / stall.x[:-1], 0.0)
    exploding = (reached > HUGE) | ((pace > _EXPLOSIVE) & (reached > 1e3 * np.abs(x).max()))
    if exploding.any():
        name = definition.states[int(np.argmax(reached * exploding))]
        advice = ", so the equations cannot be followed beyond that. Check the signs in its equation."
        return EquationError(Message(f"`{name}` grows without bound near t = ", Time(when), advice))
    if stall.undefined is not None:
        t = np.array(start + stall.undefined[0] * (end - start))
        inside = np.array((start + end) / 2)
        values = point(definition, p, t, stall.undefined[1][:-1], controls(t, inside))
        if why := undefined(labelled(definition), values):
            return EquationError(why)
    parts = list(labelled(definition))
    fastest = int(np.argmax(np.nan_to_num(np.abs(stall.rates / stall.x))))
    state = ", ".join(f"{name} = {value:.4g}" for name, value in zip(definition.states[:6], stall.x, strict=False))
    advice = (
        f", where {state}: the steps shrink to nothing. {parts[fastest]} changes fastest there. "
        "Look for a term that divides by nearly zero or flips back and forth."
    )
    return EquationError(Message("The equations cannot be integrated beyond t = ", Time(when), advice))


def warn_of_loss(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> None:
    """Warn if compartments that sank out of the range of floating point would have grown back."""
    samples = states.values.reshape(-1, states.values.shape[2])
    size = np.abs(samples)
    largest = np.maximum.accumulate(size)
    sank = (size < TINY) & (largest > math.sqrt(TINY))
    if not len(lost := np.flatnonzero(sank[-1])) or len(lost) > _MOST_LOST:
        return
    controls = linked(definition, controls, states)
    first = int(sank[:, lost].all(axis=1).argmax())
    t = sample_times(states.edges)
    u = controls.on(states.edges)
    inside = np.repeat(t.mean(axis=1), t.shape[1])[first:, None]
    t, u = t.ravel()[first:], u.reshape(t.size, -1)[first:]
    # They are so few that they grow or fall at the leading eigenvalue of their own equations.
    trace = math.sqrt(TINY)
    x = np.where(sank[-1], 0.0, samples[first:])
    values = point(definition, p, t[:, None], x[:, None] + trace * np.eye(x.shape[1])[lost], u[:, None])
    rates = evaluate([definition.rates[definition.states[j]] for j in lost], values, inside)
    slopes = np.stack([np.broadcast_to(rate, (len(t), len(lost))) for rate in rates], axis=1) / trace
    growth = np.linalg.eigvals(np.nan_to_num(slopes)).real.max(axis=1)
    regained = np.cumsum(np.diff(t) * (growth[1:] + growth[:-1]) / 2)
    # One that was emptied in a finite time, as under a root, has slopes that say nothing.
    if np.abs(slopes).max() < 1 / math.sqrt(trace) and (back := regained > -0.9 * math.log(TINY)).any():
        warn(
            f"`{definition.states[lost[0]]}` falls below {TINY:g} by t = {t[0]:.6g} and is taken to be 0 from then on, "
            f"but by its equation it would be back by about t = {t[1:][back][0]:.6g}. If it should, add a small "
            "inflow, or model its logarithm.",
            AccuracyWarning,
        )


def check_sign(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> None:
    """Raise if the equations themselves, and not rounding, take a compartment below zero."""
    samples = states.values
    if not samples.size or samples.min() >= 0:
        return
    # A constraint such as `S >= 0` holds only to a tolerance, and so must this.
    below = (samples < -1e-4 * np.abs(samples).max(axis=(0, 1))) & definition.nonnegative
    below = below.reshape(-1, samples.shape[2])
    if not below.any():
        return
    stated = definition
    definition, p, controls = lowered_run(definition, p, controls)
    controls = linked(definition, controls, states)
    for last, j in sorted((int(below[:, j].argmax()), int(j)) for j in np.flatnonzero(below.any(axis=0))):
        if (error := _emptied(stated, definition, p, controls, states, j, last)) is not None:
            raise error


def _emptied(
    stated: Definition, definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise, j: int, last: int
) -> EquationError | None:
    """Why compartment `j` is negative by the sample `last`, if the model is the cause."""
    name = definition.states[j]
    samples = states.values
    times = sample_times(states.edges)
    column = samples[:, :, j].ravel()
    first = int(np.flatnonzero(column[: last + 1] >= 0).max(initial=-1)) + 1
    k, i = divmod(first, samples.shape[1])
    if i == 0:
        cause = "impulse on" if k else "initial value of"
        advice = ". This is a modelling error: more is taken out than it holds."
        return EquationError(
            Message(f"The {cause} `{name}` makes that compartment negative at t = ", Time(times[k, 0]), advice)
        )
    # The evidence is an outflow that goes on when the compartment is empty, at some time while it was falling.
    t = np.linspace(times.flat[first - 1], times.flat[last], 257)
    t = np.union1d(t, times.ravel()[first - 1 : last + 1])
    inside = np.clip(t, t[0] + definition.schedule.slack / 2, t[-1] - definition.schedule.slack / 2)
    x = np.maximum(states(t, inside), np.where(definition.nonnegative, 0.0, -np.inf))
    x[:, j] = 0.0
    if np.all(evaluate([definition.rates[name]], point(definition, p, t, x, controls(t, inside)), inside)[0] >= 0):
        return None
    share = column[first - 1] / (column[first - 1] - column[first])
    when = times[k, i - 1] + share * (times[k, i] - times[k, i - 1])
    advice = (
        f": {name}' = {stated.rates[name]} still falls when {name} is 0. This is a modelling error. "
        f"Make its outflows proportional to {name}, or add the constraint `{name} >= 0` if a control "
        "empties it; if it may be negative, declare it with model.states."
    )
    if definition.delayed_inputs:
        advice += " With a delay, check that its history takes out no more than the initial state holds."
    return EquationError(
        Message(f"The equation of `{name}` drives that compartment negative at t = ", Time(when, 4), advice)
    )
