"""`fit`: parameters, initial values and dates from data, by maximum likelihood within bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, DataError, ModelError, SolveError, suggestion, warn
from .._interrupts import interruptible
from ..modeling._calendar import by_time
from ..modeling._declaring import check_complete, with_values
from ..modeling._define import define
from ..modeling._expression import Expr, add_all
from ..modeling._model import Model, model_data
from ..modeling._model_data import ModelData
from ..modeling._values import Free, count
from ..results._trajectory_data import simulate
from ..simulation.single._policy import read_policy
from .fitting import _checks
from .fitting._arguments import first_guess, read_bounds, read_observed
from .fitting._course import Course
from .fitting._derivatives import Derivatives
from .fitting._noise import NOISES, Counts, Noise, Normal
from .fitting._objective import Objective, Point
from .fitting._observations import Observations, observations
from .fitting._result import Fit
from .fitting._search import search, with_dispersion
from .fitting._uncertainty import uncertainty

_FIRST_DISPERSION = 10.0  # usual for weekly reports; the search starts from it
_FOR_COUNTS = (
    "The data look like counts, whose scatter grows with their size, so least squares heeds the largest too much. "
    'Pass noise="poisson" or noise="negative_binomial".'
)


@interruptible()
def fit(
    model: Model,
    data: Any,
    observe: Mapping[Any, Any],
    estimate: Any,
    *,
    noise: str = "normal",
    controls: Mapping[str, Any] | None = None,
    weights: Mapping[Any, Any] | None = None,
    start_time: Any = None,
    starts: int = 4,
) -> Fit:
    """Estimate parameters, initial values and dates from data. Missing observations are skipped.

    Args:
        model: The model. Its own values are the first guess.
        data: A frame or Series indexed by time, or by date: then the first date is t = 0, and time is in days.
        observe: What each column measures: an expression, its text, or `ep.total(rate)`. A total is the count over
            the row's week or month if `ep.read_cases` found one, and otherwise since the row before.
        estimate: `(lower, upper)` by name, or a list of names.
        noise: "normal" for least squares, or for counts "poisson" or "negative_binomial", whose dispersion is
            estimated for each column.
        controls: What was done while the data were gathered, as for `Problem.simulate`.
        weights: For least squares, what multiplies each column's residuals: a number, or one per row. By default
            each column counts relative to its size.
        start_time: The time or date of the initial state.
        starts: The number of local searches.

    Returns:
        A result with `.values`, `.intervals()`, `.aic` and `.plot()`, and with `.problem()`, `.draws()` and
        `.forecast()` to go on from the end of the data.

    Example:
        ep.fit(model, reports, {"cases": ep.total(beta * S * I / N)}, {"beta": (0, 2)}, noise="negative_binomial")
    """
    _check_arguments(model, observe, noise, controls, weights)
    count(starts, "`starts`")
    declared = model_data(model)
    bounds = read_bounds(declared, estimate)
    counting, observed, totals = read_observed(declared, observe)
    table = observations(data, list(observe), totals, weights, start_time)
    if table.used.sum() < len(bounds):
        raise DataError(
            f"The data have {table.used.sum()} observations, which cannot determine {len(bounds)} estimates."
        )
    course = _course(counting, observed, bounds, table, controls or {})
    counts = _checks.look_like_counts(table) & (noise == "normal" and weights is None)
    objective, best = _best(
        Objective(course, table, _noise(noise, table, counts & totals), Derivatives(course)), starts
    )
    drawn = _drawn(declared, course, best.z)

    values = _checks.on_bounds(bounds, objective, best)
    best = best._replace(z=np.clip(np.array(list(values.values())) / course.scales, course.lower, course.upper))
    known = uncertainty(list(bounds), objective, best)
    if not best.converged:
        warn("The fit stopped before it converged. Estimate fewer values, or narrow their bounds.", AccuracyWarning)
    _checks.check_signs(list(declared.compartments), drawn.index.to_numpy(), drawn.to_numpy()[:, len(observed) :])
    _checks.check_scatter(objective, best)
    if (counts & totals).any():
        warn(_FOR_COUNTS)
    fitted = _fitted(table, drawn)
    curves = [pd.Series(fitted[:, j], table.times) if total else drawn[j] for j, total in enumerate(totals)]
    return Fit(with_values(declared, values), values, known, fitted, curves, _FOR_COUNTS if counts.any() else "")


def _check_arguments(model: Any, observe: Any, noise: Any, controls: Any, weights: Any) -> None:
    if not isinstance(model, Model):
        advice = " Pass its `.model`." * hasattr(model, "model")
        raise ModelError(f"ep.fit needs an ep.Model, not a {type(model).__name__}.{advice}")
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError('`observe` must say what each column of the data measures, as in {"in_bed": I}.')
    if controls is not None and not isinstance(controls, Mapping):
        raise ModelError('`controls` must be a dict by name, such as {"u": 0.3}.')
    if not isinstance(noise, str) or noise not in NOISES:
        raise ModelError(f"`{noise}` is not a noise{suggestion(noise, NOISES)}")
    if weights is not None and noise != "normal":
        raise ModelError(
            f'noise="{noise}" weighs each count itself, so leave out `weights`. To skip a row, set it to NaN.'
        )
    check_complete(model_data(model))


def _course(
    model: ModelData, observed: list[Expr], bounds: Mapping[str, Free], data: Observations, controls: Mapping[str, Any]
) -> Course:
    guess = first_guess(model, observed, bounds)
    end = data.moments[-1]
    # As a constraint, what is observed has its breaks in the schedule, and need not be a number between the rows.
    watched = {"observed": add_all(observed) <= 0}
    definition = define(with_values(model, guess), end, constraints=watched, start_time=data.start)
    policy = read_policy(definition, {name: by_time(value, data.origin) for name, value in controls.items()})[1]
    lower, upper = np.array([(free.lower, free.upper) for free in bounds.values()]).T
    first = np.array([guess[name] for name in bounds])
    scales = np.abs(np.where(first != 0, first, np.minimum(upper - lower, 1)))
    scales[np.isin(list(bounds), definition.date_parameters)] = end - data.start
    unknown = [list(definition.slots).index(name) for name in bounds]
    return Course(definition, policy, observed, data.moments, unknown, scales, lower / scales, upper / scales)


def _noise(name: str, data: Observations, growing: np.ndarray) -> Noise:
    counts = data.values[data.used]
    columns = np.nonzero(data.used)[1]
    if name == "normal":
        weights = data.weights[data.used]
        return Normal(
            counts, columns, weights / (np.abs(weights * counts).max() or 1.0), tuple(np.flatnonzero(growing))
        )
    _checks.check_counts(data, name)
    return Counts(counts, columns, None if name == "poisson" else np.full(len(data.names), _FIRST_DISPERSION))


def _best(objective: Objective, starts: int) -> tuple[Objective, Point]:
    course = objective.course
    best = search(objective, course.definition.p[course.unknown] / course.scales, starts)
    if best is None:
        simulate(course.definition, course.definition.p, course.controls)  # its message says what is wrong
        raise SolveError(
            "What is observed, or its derivative, is not a number at any of the values tried. Look for a "
            "logarithm or root of 0, or a division by 0, and give the model better first guesses."
        )
    return with_dispersion(objective, best)


def _drawn(model: ModelData, course: Course, z: np.ndarray) -> pd.DataFrame:
    """What is observed and then the compartments, at the data's times and on a grid that is fine enough for curves."""
    grid = np.union1d(np.linspace(course.definition.start_time, course.times[-1], 301), course.times)
    columns = [*course.observed, *(model[name] for name in model.compartments)]
    try:
        return pd.DataFrame(replace(course, observed=columns).resolved(z, grid), grid)
    except ModelError as error:
        raise SolveError(f"The model cannot be integrated at the estimates. Narrow their bounds. {error}") from None


def _fitted(data: Observations, drawn: pd.DataFrame) -> np.ndarray:
    return data.measured(drawn.loc[data.moments].to_numpy()[:, : len(data.names)])
