"""`fit`: parameters, initial values and dates from data, by maximum likelihood within bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, DataError, ModelError, SolveError, suggestion, warn
from .._interrupts import interruptible
from ..modeling._define import define
from ..modeling.expressions._algebra import add_all
from ..modeling.expressions._calendar import by_time
from ..modeling.expressions._values import Free, count
from ..modeling.models._declaring import check_complete, with_values
from ..modeling.models._model import Model, model_data
from ..modeling.models._model_data import ModelData
from ..results._trajectory_data import simulate
from ..simulation.single._policy import read_policy
from .fitting._arguments import Observables, first_guess, read_bounds, read_observables
from .fitting._checks import check_counts, check_scatter, check_signs, look_like_counts, snap_to_bounds
from .fitting._derivatives import Derivatives
from .fitting._noise import NOISES, CountNoise, Noise, Normal
from .fitting._objective import Evaluation, Objective
from .fitting._observations import Observations, read_observations
from .fitting._predictor import Predictor
from .fitting._result import Fit, FitData
from .fitting._search import best_fit, with_dispersion
from .fitting._uncertainty import uncertainty_of

_FIRST_DISPERSION = 10.0  # usual for weekly reports; the search starts from it
_CURVE_POINTS = 301  # enough for a smooth figure
_ADVICE_FOR_COUNTS = (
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
    declared = model_data(model)
    check_complete(declared)
    count(starts, "`starts`")
    bounds = read_bounds(declared, estimate)
    observables = read_observables(declared, observe)
    observations = read_observations(data, list(observe), observables.is_total, weights, start_time)
    if observations.used.sum() < len(bounds):
        raise DataError(
            f"The data have {observations.used.sum()} observations, which cannot determine {len(bounds)} estimates."
        )

    # By column: counts under plain least squares, and those of them that are new cases.
    is_plain_least_squares = noise == "normal" and weights is None
    is_unweighted_count = look_like_counts(observations) & is_plain_least_squares
    is_incidence = is_unweighted_count & observables.is_total

    predictor = _predictor(observables, bounds, observations, controls or {})
    objective = Objective(predictor, Derivatives(predictor), observations, _noise(noise, observations, is_incidence))
    objective, best = _maximise_likelihood(objective, starts)
    observed_curves, compartment_curves = _curves(declared, predictor, best.z)

    values = snap_to_bounds(bounds, objective, best)
    snapped = np.clip(np.array(list(values.values())) / predictor.scales, predictor.lower, predictor.upper)
    uncertainty = uncertainty_of(objective, best._replace(z=snapped))

    if not best.converged:
        warn("The fit stopped before it converged. Estimate fewer values, or narrow their bounds.", AccuracyWarning)
    check_signs(compartment_curves)
    check_scatter(objective, best)
    if is_incidence.any():
        warn(_ADVICE_FOR_COUNTS)
    advice = _ADVICE_FOR_COUNTS if is_unweighted_count.any() else ""
    return Fit(FitData(with_values(declared, values), values, uncertainty, observed_curves, advice))


def _check_arguments(model: Any, observe: Any, noise: Any, controls: Any, weights: Any) -> None:
    if not isinstance(model, Model):
        advice = " Pass its `.model`." if hasattr(model, "model") else ""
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


def _predictor(
    observables: Observables, bounds: Mapping[str, Free], data: Observations, controls: Mapping[str, Any]
) -> Predictor:
    """The model at its first guess, over the span of the data, with a scale for each unknown."""
    guess = first_guess(observables, bounds)
    end = data.read_times[-1]
    # As a constraint, what is observed has its breaks in the schedule and its states among the needed ones. Unlike a
    # cost, it need not be a number between the rows.
    constraints = {"observed": add_all(observables.expressions) <= 0}
    definition = define(with_values(observables.model, guess), end, constraints=constraints, start_time=data.start)
    _, policy = read_policy(definition, {name: by_time(value, data.origin) for name, value in controls.items()})

    unknowns = list(bounds)
    lower = np.array([free.lower for free in bounds.values()])
    upper = np.array([free.upper for free in bounds.values()])
    guessed = np.array([guess[name] for name in unknowns])
    scales = np.abs(np.where(guessed != 0, guessed, np.minimum(upper - lower, 1)))
    scales[np.isin(unknowns, definition.date_parameters)] = end - data.start
    return Predictor(
        definition, policy, observables.expressions, data.read_times, unknowns, scales, lower / scales, upper / scales
    )


def _noise(name: str, data: Observations, is_incidence: np.ndarray) -> Noise:
    counts = data.values[data.used]
    _, columns = np.nonzero(data.used)
    if name == "normal":
        weights = data.weights[data.used]
        largest = np.abs(weights * counts).max() or 1.0
        return Normal(counts, columns, weights / largest, incidence_columns=tuple(np.flatnonzero(is_incidence)))
    check_counts(data, name)
    if name == "poisson":
        return CountNoise(counts, columns, dispersion=None)
    return CountNoise(counts, columns, dispersion=np.full(len(data.names), _FIRST_DISPERSION))


def _maximise_likelihood(objective: Objective, starts: int) -> tuple[Objective, Evaluation]:
    """The objective with any dispersions estimated, and its minimum."""
    best = best_fit(objective, starts)
    if best is None:
        definition = objective.predictor.definition
        simulate(definition, definition.p, objective.predictor.controls)  # if this fails, its message says why
        raise SolveError(
            "What is observed, or its derivative, is not a number at any of the values tried. Look for a "
            "logarithm or root of 0, or a division by 0, and give the model better first guesses."
        )
    return with_dispersion(objective, best)


def _curves(model: ModelData, predictor: Predictor, z: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What is observed, and the compartments. Both are indexed by a fine grid that includes the data's times."""
    even = np.linspace(predictor.definition.start_time, predictor.times[-1], _CURVE_POINTS)
    grid = np.union1d(even, predictor.times)
    with_compartments = replace(predictor, observed=[*predictor.observed, *(model[n] for n in model.compartments)])
    try:
        curves = with_compartments.curves(z, grid)
    except ModelError as error:
        raise SolveError(f"The model cannot be integrated at the estimates. Narrow their bounds. {error}") from None
    observed, compartments = np.hsplit(curves, [len(predictor.observed)])
    return pd.DataFrame(observed, index=grid), pd.DataFrame(compartments, index=grid, columns=model.compartments)
