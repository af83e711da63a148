"""What a summary must tell a user who has not asked: where the problem solved may not be the one meant."""

from __future__ import annotations

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling.expressions._evaluate import evaluate
from ..modeling.models._delays import undelayed
from ..modeling.models._model_data import Control
from ._solution_data import SolutionData

_MOST_LISTED = 3  # names in one line of a summary

_PRICE_LEVELS = 9  # of a control, from off to its far bound, at which its price is compared
_SAME_PRICE = 1e-6  # relative: prices that agree so well at two states do not depend on the states
_STATE_SHIFT = 0.1  # of the largest state, so that the second of those differs even where the first is 0

_SAMPLE_TIMES = 1000
_ON_BOUND = 1e-5  # a control this near a default bound, which is 0 or 1, is on it
_MATERIAL_GAIN = 1e-3  # of the cost: what lowering a bound by the control's own size must save, to be mentioned
_DIFFERENCE_STEP = 1e-7  # of a control's size
_SMALLEST_SHARE = 0.01  # of the time: a bound that binds is never said to do so for "0%"


def listing(names: list[str]) -> str:
    """The first few of `names`."""
    text = ", ".join(names[:_MOST_LISTED])
    return text + ", …" if len(names) > _MOST_LISTED else text


def kept_free(definition: Definition) -> list[str]:
    """The free values that a baseline keeps as solved."""
    turned_off = definition.model.free_off()
    return [name for name in definition.free if name != "final_time" and name not in turned_off]


def doubtful_off(definition: Definition, p: np.ndarray) -> str | None:
    """Why a control with no `off` may be at full strength in the baseline: its own price is least at its far bound.

    A price is a part of the running cost that does not depend on the states, unlike a count of infections.
    """
    off = definition.off(p)
    lower, upper = definition.bounds(p)
    for j, (name, control) in enumerate(definition.model.controls.items()):
        if control.off is not None:
            continue
        far = _far_bound(off[j], lower[j], upper[j])
        if far is not None and _price_falls(definition, p, off, j, far):
            return (
                f"takes {name} = {off[j]:.6g} as doing nothing, but it costs least at {far:.6g}; "
                "say which is meant with `off=`"
            )
    return None


def _far_bound(off: float, lower: float, upper: float) -> float | None:
    """If a control is off at one of two finite and distinct bounds, the other."""
    if off not in (lower, upper):
        return None
    far = upper if off == lower else lower
    return far if far != off and np.isfinite(far) else None


def _price_falls(definition: Definition, p: np.ndarray, off: np.ndarray, j: int, far: float) -> bool:
    """Whether the running cost improves all the way as control j goes to `far`, and equally at two different states."""
    initial = definition.initial_state(p)
    other = 0.5 * initial + _STATE_SHIFT * (np.abs(initial).max() or 1.0)
    x = np.array([initial, other])[:, None]  # (the two, 1, state)
    u = np.tile(off, (_PRICE_LEVELS, 1))
    u[:, j] = np.linspace(off[j], far, _PRICE_LEVELS)
    values = symbol_values(definition, p, definition.start_time, x, u)
    (costs,) = evaluate(undelayed([definition.running_cost]), values)
    losses = -costs if definition.maximize else costs
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.broadcast_to(losses, (2, _PRICE_LEVELS)))
    return bool((steps < 0).all()) and np.allclose(steps[0], steps[1], rtol=_SAME_PRICE, atol=0)


def default_bounds(solution: SolutionData) -> list[tuple[str, str]]:
    """A row of the summary for each side on which a bound binds although the user never gave it."""
    definition = solution.definition
    start = definition.start_time
    t = start + (solution.final_time - start) * (np.arange(_SAMPLE_TIMES) + 0.5) / _SAMPLE_TIMES
    u = solution.controls(t)

    upper_shares = {}  # by control, the share of the time for which it is on that bound
    lower_shares = {}
    for j, (name, control) in enumerate(definition.model.controls.items()):
        on_upper = u[:, j] >= 1 - _ON_BOUND
        if "upper" in control.defaults and on_upper.any():
            upper_shares[name] = on_upper.mean()
        # With delays, the Hamiltonian's slope would need the advanced terms.
        if definition.delayed or not _may_want_negative(control):
            continue
        size = np.abs(u[:, j]).max() if control.upper is None else 1
        on_lower = u[:, j] <= _ON_BOUND * size
        # Most controls rest at 0 without being forced to.
        if on_lower.any() and _gain_below(solution, t, u, j, on_lower) > _MATERIAL_GAIN:
            lower_shares[name] = on_lower.mean()

    rows = []
    if upper_shares:
        rows.append(_bound_row("upper", level=1, shares=upper_shares))
    if lower_shares:
        rows.append(_bound_row("lower", level=0, shares=lower_shares))
    return rows


def _may_want_negative(control: Control) -> bool:
    """Whether its lower bound of 0 may be unintended. A user who gives an upper bound alone means "from 0 to this"."""
    gave_upper = control.upper is not None and "upper" not in control.defaults
    return "lower" in control.defaults and not gave_upper


def _gain_below(solution: SolutionData, t: np.ndarray, u: np.ndarray, j: int, on_bound: np.ndarray) -> float:
    """To first order, the share of the cost saved if control j fell by its own size wherever it is `on_bound`.

    That is the integral there of max(∂H/∂u, 0) × size / |cost|, with ∂H/∂u by a forward difference.
    """
    definition = solution.definition
    x = solution.states(t)
    terms = [definition.running_cost, *definition.rates.values()]
    weights = [1.0, *np.nan_to_num(solution.evidence.costates(t)).T]

    def hamiltonian(controls: np.ndarray) -> np.ndarray:
        values = evaluate(terms, symbol_values(definition, solution.p, t, x, controls))
        return np.asarray(sum(weight * value for weight, value in zip(weights, values, strict=True)))

    raised = u.copy()
    raised[:, j] += _DIFFERENCE_STEP * (np.abs(u[:, j]).max() or 1.0)
    rise = hamiltonian(raised) - hamiltonian(u)
    if definition.maximize:
        rise = -rise
    slope_times_size = (1 / _DIFFERENCE_STEP) * rise
    gains = np.nan_to_num(slope_times_size * (t[-1] - t[0]) / (abs(solution.cost) or 1.0))
    return float(np.mean(np.where(on_bound, np.maximum(gains, 0), 0.0)))


def _bound_row(side: str, level: int, shares: dict[str, float]) -> tuple[str, str]:
    longest = f"{max(_SMALLEST_SHARE, *shares.values()):.0%}"
    if len(shares) > 1:
        longest = f"up to {longest}"
    text = f"{level} binds {listing(list(shares))} for {longest} of the time; if you mean another, give `{side}=`"
    return f"default {side} bound", text
