"""What a fit is asked to estimate and to observe, in the model's own terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import ModelError, suggestion
from ...modeling._constraints import Total
from ...modeling._declaring import declare, spread, with_values
from ...modeling._expression import Expr
from ...modeling._graph import symbols
from ...modeling._model_data import ModelData, group_names
from ...modeling._parse import parse
from ...modeling._values import Free, middle


def read_bounds(model: ModelData, estimate: Any) -> dict[str, Free]:
    """The range of each estimate, with groups spread over their members."""
    if isinstance(estimate, str | list | tuple):
        estimate = dict.fromkeys(map(str, [estimate] if isinstance(estimate, str) else estimate))
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError('`estimate` must give the bounds of at least one value, as in {"beta": (0, 5)}.')
    slots = {**model.parameters, **model.initial}
    bounds = {}
    for key, given in estimate.items():
        key = str(key)
        members = model.members(key)
        if members[0] in model.controls:
            raise ModelError(f"`{key}` is a control. To estimate a constant level, make it a parameter.")
        if members[0] not in slots:
            raise ModelError(f"`{key}` is not a parameter or a state{suggestion(key, group_names(slots))}")
        if given is None:
            own = slots[members[0]]
            signed = model.numbers()[members[0]] < 0 or members[0] in set(model.initial) - set(model.compartments)
            given = own if isinstance(own, Free) else (None if signed else 0, None)
        pair = (given.lower, given.upper) if isinstance(given, Free) else given
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ModelError(
                f"The estimate of `{key}` needs bounds, (lower, upper), not `{given!r}`. "
                "Its first guess is its value in the model."
            )
        sides = (spread(side, model.groups.get(key, ()), f"A bound of `{key}`") for side in pair)
        for name, low, high in zip(members, *sides, strict=True):
            try:
                free = Free(0 if low is None and name in model.compartments else low, high)
            except ModelError as error:
                raise ModelError(f"`{name}` cannot be estimated between {low} and {high}. {error}") from None
            if free.lower == free.upper:
                raise ModelError(f"The bounds of `{name}` are equal. To fix it, use model.with_values({key}={low}).")
            bounds[name] = free
    with_values(model, bounds)  # refuses a compartment that could start negative
    return bounds


def read_observed(model: ModelData, observe: Mapping[Any, Any]) -> tuple[ModelData, list[Expr], np.ndarray]:
    """The model with a counter for each total, what each column measures, and which columns are totals."""
    counting = model.copy()
    observed: list[Expr] = []
    totals = []
    for column, given in observe.items():
        what = f"What `{column}` observes"
        if isinstance(given, str):
            given = parse(given, model.namespace())
        totals.append(isinstance(given, Total))
        if isinstance(given, Total):
            if given.offset is not None:
                raise ModelError(f"{what} adds a constant to a total. Put a rate inside ep.total instead.")
            name = f"_total_{len(observed)}"
            declare(counting, {name: 0}, "state")
            counting.equations[name] = model.checked_expr(given.integrand, what)
            given = counting[name]
        observed.append(counting.checked_expr(given, what))
    return counting, observed, np.array(totals)


def first_guess(model: ModelData, observed: list[Expr], bounds: Mapping[str, Free]) -> dict[str, float]:
    """A number for each estimate, and for each free value that can be off or that the fit does not depend on."""
    jumps = [jump for impulse in model.impulses for jump in impulse.jumps.values()]
    jumps += [date for impulse in model.impulses if impulse.dated for date in impulse.at]
    derived = [value for name, value in model.initial.items() if isinstance(value, Expr) and name not in bounds]
    used = {symbol.name for symbol in symbols([*model.rates().values(), *observed, *jumps, *derived])}
    numbers = model.numbers()
    guess = {}
    for name, value in (*model.parameters.items(), *model.initial.items()):
        if name in bounds:
            low = bounds[name].lower
            high = bounds[name].upper
            guess[name] = numbers[name] if low <= numbers[name] <= high else middle(low, high)
            if guess[name] in (low, high):  # a search that starts on a bound creeps away from it
                guess[name] += 1e-2 * (1 if guess[name] == low else -1) * min(high - low, abs(guess[name]) or 1)
        elif isinstance(value, Free) and value.off is not None:
            guess[name] = value.off
        elif isinstance(value, Free):
            if name in used:
                raise ModelError(
                    f"`{name}` is free. Add it to `estimate`, or fix it with model.with_values({name}=...)."
                )
            guess[name] = numbers[name]
    for name, control in model.controls.items():
        for symbol in symbols([control.lower] if control.lower is not None else []):
            if symbol.name in bounds:
                raise ModelError(f"`{symbol.name}` is in the lower bound of `{name}`, so it cannot be estimated.")
    return guess
