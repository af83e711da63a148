"""Why a trajectory went wrong, in the user's own names and times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr, symbols, walk
from ._piecewise import Piecewise, sample_times


def point(definition: Definition, p: np.ndarray, t: Any, x: np.ndarray, u: np.ndarray) -> dict[str, Any]:
    """Every symbol's value by name. States and controls are on the last axis of `x` and `u`."""
    values: dict[str, Any] = dict(zip(definition.slots, p, strict=True))
    values.update(zip(definition.states, np.moveaxis(x, -1, 0), strict=True))
    values.update(zip(definition.controls, np.moveaxis(u, -1, 0), strict=True))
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


def undefined(parts: Mapping[str, Expr], values: Mapping[str, Any], slopes: bool = False) -> str | None:
    """A sentence on the first of `parts` that is not finite at one point, or (`slopes`) has no derivative."""
    for label, root in parts.items():
        nodes = list(walk([root]))
        results = dict(zip(map(id, nodes), evaluate(nodes, values), strict=True))
        for node in nodes:
            where = f"at t = {float(values['t']):.6g}"
            if not np.isfinite(results[id(node)]) and not np.isfinite(results[id(root)]):
                cause = "divides by zero" if node.op == "divide" else f"is {results[id(node)]}"
                return (
                    f"{label} is not a number (NaN) {where}: `{node}` {cause}{_situation(node, values)}. "
                    "Check the values, or keep the term defined, for instance with a small offset."
                )
            root_like = node.op == "sqrt" or (node.op == "power" and results[id(node.args[1])] % 1 != 0)
            if slopes and root_like and results[id(node.args[0])] == 0 and symbols([node.args[0]]):
                return (
                    f"{label} has a derivative that is not a number (NaN) {where}: `{node}` is not smooth "
                    f"at 0{_situation(node, values)}. Start away from 0, or add a small offset under the power."
                )
    return None


def explain_failure(
    definition: Definition, p: np.ndarray, controls: Piecewise, x: np.ndarray, start: float, end: float
) -> EquationError:
    """Creep up on the point at which integration from `x` failed, and say what happens there."""
    from scipy.integrate import solve_ivp

    parts = labelled(definition)
    roots = [*definition.rates.values(), definition.running_cost]
    inside = np.array((start + end) / 2)
    seen: dict[str, Any] = {"calls": 0, "t": start, "x": x}

    class Stop(Exception):
        pass

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        values = point(definition, p, t, state, controls(np.array(t), inside))
        result = np.array(evaluate(roots, values, inside), dtype=float)
        seen.update(calls=seen["calls"] + 1, t=t, x=state.copy())
        if not np.isfinite(result).all():
            seen["why"] = undefined(parts, values)
        if "why" in seen or seen["calls"] > 4_000 or np.abs(state).max() > 1e100:
            raise Stop
        return result[:-1]

    try:
        with np.errstate(all="ignore"):
            solve_ivp(rates, (start, end), x, method="BDF", rtol=1e-4, atol=1e-9 * (np.abs(x).max() or 1.0))
    except Stop:
        pass
    if seen.get("why"):
        return EquationError(seen["why"])
    worst = int(np.argmax(np.abs(seen["x"])))
    if abs(seen["x"][worst]) > 1e3 * np.abs(x).max():
        return EquationError(
            f"`{definition.states[worst]}` grows without bound near t = {seen['t']:.6g}, "
            "so the equations have no solution beyond that. Check the signs in its equation."
        )
    return EquationError(
        f"The equations cannot be integrated between t = {start:.6g} and {end:.6g}: they change too fast, "
        "or a term is close to a division by zero. Check the rates and their units."
    )


def check_sign(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> None:
    """Raise if the equations themselves, and not rounding, take a compartment below zero."""
    samples = states.values
    if not samples.size or samples.min() >= 0:
        return
    # A constraint such as `S >= 0` holds only to a tolerance, and so must this.
    below = (samples < -1e-4 * np.abs(samples).max(axis=(0, 1))) & definition.nonnegative
    if not below.any():
        return
    j = int(np.argwhere(below)[0, 2])
    name, times = definition.states[j], sample_times(states.edges)
    last = int(np.flatnonzero(below[:, :, j].ravel())[0])
    column = samples[:, :, j].ravel()
    first = int(np.flatnonzero(column[: last + 1] >= 0).max(initial=-1)) + 1
    k, i = divmod(first, samples.shape[1])
    if i == 0:
        cause = "impulse on" if k else "initial value of"
        raise EquationError(
            f"The {cause} `{name}` makes that compartment negative at t = {times[k, 0]:.6g}. "
            "This is a modelling error: more is taken out than it holds."
        )
    share = column[first - 1] / (column[first - 1] - column[first])
    when = times[k, i - 1] + share * (times[k, i] - times[k, i - 1])
    raise EquationError(
        f"The equation of `{name}` drives that compartment negative at t = {when:.4g}: "
        f"{name}' = {definition.rates[name]} still falls when {name} is 0. This is a modelling error. "
        f"Make its outflows proportional to {name}, or add the constraint `{name} >= 0` if a control "
        "empties it; if it may be negative, declare it with model.states."
    )
