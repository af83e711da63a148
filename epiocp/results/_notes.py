"""What a summary must tell a user who has not asked: where the problem solved may not be the one meant."""

from __future__ import annotations

import numpy as np

from ..modeling._definition import Definition
from ..modeling._delays import undelayed
from ..modeling._evaluate import evaluate
from ..simulation._faults import point
from ._solution_data import SolutionData

_TIMES = 1000
_NEAR = 1e-5  # a control this near a default bound, which is 0 or 1, is on it
_MATERIAL = 1e-3  # of the cost: what a control's own size of room below 0 must be worth, to be mentioned


def listing(names: list[str]) -> str:
    return ", ".join(names[:3]) + ", …" * (len(names) > 3)


def kept_free(definition: Definition) -> list[str]:
    """The free values that a baseline keeps as solved."""
    return [name for name in definition.free if name != "final_time" and name not in definition.model.free_off()]


def doubtful_off(definition: Definition, p: np.ndarray) -> str | None:
    """Why a control with no `off` may be at full strength in the baseline: its own price is least at its far bound.

    A price is a part of the running cost that does not depend on the states, unlike a count of infections.
    """
    off = definition.off(p)
    lower, upper = definition.bounds(p)
    x = definition.initial_state(p)
    x = np.array([x, 0.5 * x + 0.1 * (np.abs(x).max() or 1.0)])[:, None]  # (two states, 1, states)
    for j, (name, control) in enumerate(definition.model.controls.items()):
        far = upper[j] if off[j] == lower[j] else lower[j] if off[j] == upper[j] else np.inf
        if control.off is not None or far == off[j] or not np.isfinite(far):
            continue
        u = np.tile(off, (9, 1))
        u[:, j] = np.linspace(off[j], far, len(u))
        costs = evaluate(undelayed([definition.running_cost]), point(definition, p, definition.start_time, x, u))[0]
        with np.errstate(invalid="ignore"):
            steps = np.diff(np.broadcast_to(costs, (2, len(u)))) * (-1) ** definition.maximize
        if (steps < 0).all() and np.allclose(steps[0], steps[1], rtol=1e-6, atol=0):
            return (
                f"takes {name} = {off[j]:.6g} as doing nothing, but it costs least at {far:.6g}; "
                "say which is meant with `off=`"
            )
    return None


def _pressing_down(solution: SolutionData, t: np.ndarray, u: np.ndarray, j: int) -> np.ndarray:
    """The Hamiltonian's slope in control j, times the control's size, by the horizon's length and the cost."""
    definition = solution.definition
    x = solution.states(t)
    step = 1e-7 * (np.abs(u[:, j]).max() or 1.0)
    weights = [1.0, *np.nan_to_num(solution.evidence.costates(t)).T]

    def hamiltonian(controls: np.ndarray) -> np.ndarray:
        values = point(definition, solution.p, t, x, controls)
        parts = evaluate([definition.running_cost, *definition.rates.values()], values)
        return np.asarray(sum(weight * part for weight, part in zip(weights, parts, strict=True)))

    rise = (hamiltonian(u + step * (np.arange(u.shape[1]) == j)) - hamiltonian(u)) * (-1) ** definition.maximize
    return np.nan_to_num(1e7 * rise * (t[-1] - t[0]) / (abs(solution.cost) or 1.0))


def default_bounds(solution: SolutionData) -> list[tuple[str, str]]:
    """A row for each bound that binds although the user never gave it."""
    definition = solution.definition
    t = definition.start_time + (solution.final_time - definition.start_time) * (np.arange(_TIMES) + 0.5) / _TIMES
    u = solution.controls(t)
    shares: dict[str, dict[str, float]] = {"upper": {}, "lower": {}}
    for j, (name, control) in enumerate(definition.model.controls.items()):
        if "upper" in control.defaults and (on := u[:, j] >= 1 - _NEAR).any():
            shares["upper"][name] = on.mean()
        if definition.delayed:  # the Hamiltonian's slope would need the advanced terms
            continue
        # Who gives an upper bound alone means "from 0 up to this". And most controls rest at 0 unforced.
        if "lower" in control.defaults and (control.upper is None or "upper" in control.defaults):
            on = u[:, j] <= _NEAR * (np.abs(u[:, j]).max() if control.upper is None else 1)
            if on.any() and np.mean(on * np.maximum(_pressing_down(solution, t, u, j), 0)) > _MATERIAL:
                shares["lower"][name] = on.mean()
    return [
        (
            f"default {side} bound",
            f"{level} binds {listing(list(found))} for {'up to ' * (len(found) > 1)}"
            f"{max(0.01, *found.values()):.0%} of the time; if you mean another, give `{side}=`",
        )
        for (side, found), level in zip(shares.items(), (1, 0), strict=True)
        if found
    ]
