"""What a fit is asked to estimate and to observe, in the model's own terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError, suggestion
from ...modeling.expressions._constraints import Total
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._parse import parse
from ...modeling.expressions._values import Free, middle
from ...modeling.models._declaring import declare, spread, with_values
from ...modeling.models._model_data import ModelData, group_names

_OFF_BOUND = 1e-2  # of its size: how far a first guess is moved off a bound, from which a search would only creep away


class Observables(NamedTuple):
    """What each column of the data measures."""

    model: ModelData  # the user's, with one more state to count each total
    expressions: list[Expr]
    is_total: np.ndarray


def read_bounds(model: ModelData, estimate: Any) -> dict[str, Free]:
    """The range of each estimate, with groups spread over their members."""
    if isinstance(estimate, str):
        estimate = [estimate]
    if isinstance(estimate, list | tuple):
        estimate = dict.fromkeys(map(str, estimate))
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError('`estimate` must give the bounds of at least one value, as in {"beta": (0, 5)}.')
    bounds: dict[str, Free] = {}
    for key, given in estimate.items():
        bounds.update(_bounds_by_member(model, str(key), given))
    with_values(model, bounds)  # refuses a compartment that could start negative
    return bounds


def _bounds_by_member(model: ModelData, key: str, given: Any) -> dict[str, Free]:
    """For one entry of `estimate`, which names a value or a group."""
    members = model.members(key)
    _check_estimable(model, key, members[0])
    if given is None:
        given = _default_bounds(model, members[0])
    pair = (given.lower, given.upper) if isinstance(given, Free) else given
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(
            f"The estimate of `{key}` needs bounds, (lower, upper), not `{given!r}`. "
            "Its first guess is its value in the model."
        )

    shape = model.groups.get(key, ())
    lowers = spread(pair[0], shape, f"A bound of `{key}`")
    uppers = spread(pair[1], shape, f"A bound of `{key}`")
    bounds = {}
    for name, low, high in zip(members, lowers, uppers, strict=True):
        try:
            free = Free(0 if low is None and name in model.compartments else low, high)
        except ModelError as error:
            raise ModelError(f"`{name}` cannot be estimated between {low} and {high}. {error}") from None
        if free.lower == free.upper:
            raise ModelError(f"The bounds of `{name}` are equal. To fix it, use model.with_values({key}={low}).")
        bounds[name] = free
    return bounds


def _check_estimable(model: ModelData, key: str, member: str) -> None:
    if member in model.controls:
        raise ModelError(f"`{key}` is a control. To estimate a constant level, make it a parameter.")
    estimable = [*model.parameters, *model.initial]
    if member not in estimable:
        raise ModelError(f"`{key}` is not a parameter or a state{suggestion(key, group_names(estimable))}")


def _default_bounds(model: ModelData, name: str) -> Free | tuple[float | None, None]:
    """Those that the model gives it, or else 0 and above, unless it may be negative."""
    stated = (model.parameters | model.initial)[name]
    if isinstance(stated, Free):
        return stated
    is_signed_state = name in model.initial and name not in model.compartments
    if is_signed_state or model.numbers()[name] < 0:
        return None, None
    return 0, None


def read_observables(model: ModelData, observe: Mapping[Any, Any]) -> Observables:
    counting = model.copy()
    expressions: list[Expr] = []
    is_total = []
    for column, given in observe.items():
        what = f"What `{column}` observes"
        measured = parse(given, model.namespace()) if isinstance(given, str) else given
        is_total.append(isinstance(measured, Total))
        if isinstance(measured, Total):
            if measured.offset is not None:
                raise ModelError(f"{what} adds a constant to a total. Put a rate inside ep.total instead.")
            counter = f"_total_{len(expressions)}"
            declare(counting, {counter: 0}, "state")
            counting.equations[counter] = model.checked_expr(measured.integrand, what)
            measured = counting[counter]
        expressions.append(counting.checked_expr(measured, what))
    return Observables(counting, expressions, np.array(is_total))


def first_guess(observables: Observables, bounds: Mapping[str, Free]) -> dict[str, float]:
    """A number for each estimate, and for each free value that can be off or that the fit does not depend on."""
    model = observables.model
    relevant = _relevant_names(observables, bounds)
    numbers = model.numbers()
    guess = {}
    for name, stated in (model.parameters | model.initial).items():
        if name in bounds:
            guess[name] = _strictly_inside(numbers[name], bounds[name])
        elif isinstance(stated, Free):
            if stated.off is None and name in relevant:
                raise ModelError(
                    f"`{name}` is free. Add it to `estimate`, or fix it with model.with_values({name}=...)."
                )
            guess[name] = numbers[name] if stated.off is None else stated.off
    _check_control_bounds(model, bounds)
    return guess


def _relevant_names(observables: Observables, bounds: Mapping[str, Free]) -> set[str]:
    """The symbols in the equations, the impulses, the initial values, and what is observed."""
    model = observables.model
    expressions = [*model.rates().values(), *observables.expressions]
    for impulse in model.impulses:
        expressions += impulse.jumps.values()
        if impulse.dated:
            expressions += impulse.at
    expressions += [value for name, value in model.initial.items() if isinstance(value, Expr) and name not in bounds]
    return {symbol.name for symbol in symbols(expressions)}


def _strictly_inside(value: float, bounds: Free) -> float:
    if not bounds.lower <= value <= bounds.upper:
        value = middle(bounds.lower, bounds.upper)
    shift = _OFF_BOUND * min(bounds.upper - bounds.lower, abs(value) or 1)
    if value == bounds.lower:
        return value + shift
    if value == bounds.upper:
        return value - shift
    return value


def _check_control_bounds(model: ModelData, bounds: Mapping[str, Free]) -> None:
    """A control that is off rests on its lower bound, and the policy is read only once, at the first guess."""
    for name, control in model.controls.items():
        if control.lower is None:
            continue
        for symbol in symbols([control.lower]):
            if symbol.name in bounds:
                raise ModelError(f"`{symbol.name}` is in the lower bound of `{name}`, so it cannot be estimated.")
