"""`fit`: parameters and initial values from data, by bounded least squares."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, DataError, ModelError, SolveError, suggestion, warn
from .._interrupts import interruptible
from ..modeling._constraints import Total
from ..modeling._definition import define
from ..modeling._expression import Expr, add_all, symbols
from ..modeling._model import Model, _spread
from ..modeling._parse import parse
from ..modeling._values import Free, count, middle
from ..results._trajectory import simulate
from ..simulation._policy import read_policy
from .fitting._observations import observations
from .fitting._prediction import Predictor
from .fitting._result import Fit
from .fitting._search import search, standard_errors


@interruptible()
def fit(
    model: Model,
    data: Any,
    observe: Mapping[Any, Any],
    estimate: Any,
    *,
    controls: Mapping[str, Any] | None = None,
    weights: Mapping[Any, Any] | None = None,
    start_time: Any = None,
    starts: int = 4,
) -> Fit:
    """Estimate parameters and initial values by least squares. Missing observations are skipped.

    `data` is indexed by time, or by date: then the first date is t = 0, and time is in days.
    `observe` says what each column measures: an expression, or `ep.total(rate)` for the count since the
    row before. `estimate` gives `(lower, upper)` by name; the model's own values are the first guess.

    `controls` are as for `Problem.simulate`. `weights` multiply each column's residuals; by default each
    column counts relative to its size. `start_time` is the time or date of the initial state.
    `starts` is the number of local searches.
    """
    if not isinstance(model, Model):
        advice = " Pass its `.model`." * hasattr(model, "model")
        raise ModelError(f"ep.fit needs an ep.Model, not a {type(model).__name__}.{advice}")
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError('`observe` must say what each column of the data measures, as in {"in_bed": I}.')
    if controls is not None and not isinstance(controls, Mapping):
        raise ModelError('`controls` must be a dict by name, such as {"u": 0.3}.')
    model._check_complete()
    count(starts, "`starts`")
    bounds = _bounds(model, estimate)
    table = observations(data, list(observe), weights, start_time)
    counting, observed, totals = _observed(model, observe)
    if totals.any() and len(np.unique(table.times)) < len(table.times):
        raise DataError("ep.total counts from one row to the next, so the data cannot have two rows for one time.")
    guess = _guess(counting, observed, bounds)
    definition = define(counting.with_values(**guess), table.times[-1], add_all(observed), start_time=table.start)
    policy = read_policy(definition, controls or {})[1]

    names = list(bounds)
    lower, upper = np.array([(free.lower, free.upper) for free in bounds.values()]).T
    first = np.array([guess[name] for name in names])
    scales = np.abs(np.where(first != 0, first, np.minimum(upper - lower, 1)))
    unknown = [list(definition.slots).index(name) for name in names]
    predictor = Predictor(definition, policy, observed, table.times, unknown, scales)

    used = ~np.isnan(table.values) & (table.weights > 0)
    # The first row counts an interval that is not known, unless the start is given and lies before it.
    counted_from_start = start_time is not None and table.times[0] > table.start
    used[0, totals] &= counted_from_start
    if used.sum() < len(names):
        raise DataError(f"The data have {used.sum()} observations, which cannot determine {len(names)} estimates.")
    factors = table.weights[used] / (np.abs(table.weights * table.values)[used].max() or 1.0)
    target = table.values[used] * factors

    def counts(result: np.ndarray) -> np.ndarray:
        result[:, :, totals] = np.diff(result[:, :, totals], axis=0, prepend=0)
        return result

    def predict(z: np.ndarray, slopes: bool, stiff: bool) -> np.ndarray | None:
        result = predictor(z, slopes, stiff)
        return None if result is None else counts(result).transpose(0, 2, 1)[used] * factors[:, None]

    best = search(predict, target, first / scales, (lower / scales, upper / scales), starts)
    final = None if best is None else predict(best.x, True, True)
    if final is None:
        simulate(definition, definition.p, policy)  # its message says what is wrong with the equations
        raise SolveError(
            "What is observed, or its derivative, is not a number at any of the values tried. Look for a "
            "logarithm or root of 0, or a division by 0, and give the model better first guesses."
        )
    size = float(np.linalg.norm(target)) or 1.0
    errors = standard_errors(names, best.x, final[:, 1:], final[:, 0] - target, np.nonzero(used)[1], size) * scales
    values = _with_bounds(bounds, best.x * scales, np.linalg.norm(final[:, 1:], axis=0) / scales / size, errors)
    if not best.status:
        warn("The fit stopped before it converged. Estimate fewer values, or narrow their bounds.", AccuracyWarning)

    # The curves need a finer grid than the data, and the compartments are checked on it too.
    grid = np.union1d(np.linspace(table.start, table.times[-1], 301), table.times)
    drawn = [*observed, *(model[name] for name in model._compartments)]
    course = Predictor(definition, policy, drawn, grid, unknown, scales)(np.array([*values.values()]) / scales, False)
    if course is None:
        raise SolveError(f"The model cannot be integrated at the estimates, {values}. Narrow their bounds.")
    _warn_of_negatives(model, grid, course[:, 0, len(observed) :])
    fitted = counts(course[np.searchsorted(grid, table.times), :, : len(observed)])[:, 0]
    fitted[0, totals & (not counted_from_start)] = np.nan
    curves = [
        pd.Series(fitted[:, j], table.times) if totals[j] else pd.Series(course[:, 0, j], grid)
        for j in range(len(observed))
    ]
    return Fit(
        model.with_values(**values), values, dict(zip(names, errors.tolist(), strict=True)), table, fitted, curves
    )


def _warn_of_negatives(model: Model, times: np.ndarray, compartments: np.ndarray) -> None:
    for name, column in zip(model._compartments, compartments.T, strict=True):
        if (negative := column < -1e-6 * np.abs(column).max() - 1e-12 * np.abs(compartments).max()).any():
            warn(
                f"At the estimates, the compartment `{name}` is negative at t = {times[negative][0]:.4g}. "
                "Narrow their bounds, or check the flows out of it."
            )


def _bounds(model: Model, estimate: Any) -> dict[str, Free]:
    """The range of each estimate, with groups spread over their members."""
    if isinstance(estimate, str | list | tuple):
        estimate = dict.fromkeys(map(str, [estimate] if isinstance(estimate, str) else estimate))
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError('`estimate` must give the bounds of at least one value, as in {"beta": (0, 5)}.')
    slots = {**model._parameters, **model._initial}
    bounds = {}
    for key, given in estimate.items():
        key = str(key)
        members = model._members(key)
        if members[0] in model._controls:
            raise ModelError(f"`{key}` is a control. To estimate a constant level, make it a parameter.")
        if members[0] not in slots:
            raise ModelError(f"`{key}` is not a parameter or a state{suggestion(key, model._known(slots))}")
        if given is None:
            own = slots[members[0]]
            signed = model._numbers()[members[0]] < 0 or members[0] in set(model._initial) - set(model._compartments)
            given = own if isinstance(own, Free) else (None if signed else 0, None)
        pair = (given.lower, given.upper) if isinstance(given, Free) else given
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ModelError(
                f"The estimate of `{key}` needs bounds, (lower, upper), not `{given!r}`. "
                "Its first guess is its value in the model."
            )
        sides = (_spread(side, model._groups.get(key, ()), f"A bound of `{key}`") for side in pair)
        for name, low, high in zip(members, *sides, strict=True):
            try:
                free = Free(0 if low is None and name in model._compartments else low, high)
            except ModelError as error:
                raise ModelError(f"`{name}` cannot be estimated between {low} and {high}. {error}") from None
            if free.lower == free.upper:
                raise ModelError(f"The bounds of `{name}` are equal. To fix it, use model.with_values({key}={low}).")
            bounds[name] = free
    model.with_values(**bounds)  # refuses a compartment that could start negative
    return bounds


def _observed(model: Model, observe: Mapping[Any, Any]) -> tuple[Model, list[Expr], np.ndarray]:
    """The model with a counter for each total, what each column measures, and which columns are totals."""
    counting = model._copy()
    observed: list[Expr] = []
    for column, given in observe.items():
        what = f"What `{column}` observes"
        if isinstance(given, str):
            given = parse(given, {name: model[name] for name in (*model._symbols, *model._groups)})
        if isinstance(given, Total):
            if given._offset is not None:
                raise ModelError(f"{what} adds a constant to a total. Put a rate inside ep.total instead.")
            name = f"_total_{len(observed)}"
            counting.states(**{name: 0})
            counting.equations(**{name: model._own(given._integrand, what)})
            given = counting[name]
        observed.append(counting._own(given, what))
    return counting, observed, np.array([isinstance(given, Total) for given in observe.values()])


def _guess(model: Model, observed: list[Expr], bounds: Mapping[str, Free]) -> dict[str, float]:
    """A number for each estimate, and for each free value that the fit does not depend on."""
    jumps = [jump for impulse in model._impulses for jump in impulse.jumps.values()]
    derived = [value for name, value in model._initial.items() if isinstance(value, Expr) and name not in bounds]
    used = {symbol.name for symbol in symbols([*model._rates().values(), *observed, *jumps, *derived])}
    numbers, guess = model._numbers(), {}
    for name, value in (*model._parameters.items(), *model._initial.items()):
        if name in bounds:
            low, high = bounds[name].lower, bounds[name].upper
            guess[name] = numbers[name] if low <= numbers[name] <= high else middle(low, high)
            if guess[name] in (low, high):  # a search that starts on a bound creeps away from it
                guess[name] += 1e-2 * (1 if guess[name] == low else -1) * min(high - low, abs(guess[name]) or 1)
        elif isinstance(value, Free):
            if name in used:
                raise ModelError(
                    f"`{name}` is free. Add it to `estimate`, or fix it with model.with_values({name}=...)."
                )
            guess[name] = numbers[name]
    for name, control in model._controls.items():
        for symbol in symbols([control.lower] if control.lower is not None else []):
            if symbol.name in bounds:
                raise ModelError(f"`{symbol.name}` is in the lower bound of `{name}`, so it cannot be estimated.")
    return guess


def _with_bounds(
    bounds: Mapping[str, Free], found: np.ndarray, effect: np.ndarray, errors: np.ndarray
) -> dict[str, float]:
    """The estimates by name. One that could go to a bound without changing the fit is said to be on it."""
    values = {}
    for (name, free), value, slope, error in zip(bounds.items(), found.tolist(), effect, errors, strict=True):
        side, bound = min(("lower", free.lower), ("upper", free.upper), key=lambda item: abs(item[1] - value))
        gap = abs(bound - value)
        if np.isfinite(gap) and (gap <= 1e-9 * abs(bound) or (not np.isinf(error) and gap * slope < 1e-7)):
            value = bound
            warn(
                f"The estimate of `{name}` is on its {side} bound, {bound:g}, so the bound decides it, and its "
                "standard error is not to be trusted. Widen the bound, or check the model."
            )
        values[name] = value
    return values
