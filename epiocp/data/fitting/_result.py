"""The result of a fit, and the way onward from it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ..._problem import Problem, problem_definition
from ...modeling._define import revalued
from ...modeling.expressions._values import count, number
from ...modeling.models._declaring import with_values
from ...modeling.models._model import Model, as_model
from ...modeling.models._model_data import ModelData
from ...results import _summary
from ...results.ensemble._ensemble import Ensemble, ensemble_of
from ...simulation.single._policy import by_control
from ._draws import draw_estimates
from ._noise import CountNoise, Noise
from ._observations import Observations
from ._onward import check_history, final_states, final_time, needs_its_past, with_impulses_in_step
from ._predictor import Predictor
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FitData:
    """What stands behind a `Fit`."""

    model: ModelData  # with the estimates in place
    values: dict[str, float]
    uncertainty: Uncertainty
    predictions: pd.DataFrame  # of what is observed, on a fine grid of times, with each total as a running count
    advice: str  # for the summary, or ""

    @property
    def names(self) -> list[str]:
        return list(self.values)

    @property
    def predictor(self) -> Predictor:
        return self.uncertainty.objective.predictor

    @property
    def observations(self) -> Observations:
        return self.uncertainty.objective.data

    @property
    def noise(self) -> Noise:
        return self.uncertainty.objective.noise

    @cached_property
    def fitted(self) -> np.ndarray:
        """What the model would report: (rows, columns)."""
        observations = self.observations
        return observations.reported(self.predictions.loc[observations.read_times].to_numpy())

    @property
    def curves(self) -> list[pd.Series]:
        """By column, for a figure. A total has a value only for each row."""
        curves = []
        for column, is_total in enumerate(self.observations.is_total):
            if is_total:
                curves.append(pd.Series(self.fitted[:, column], index=self.observations.times))
            else:
                curves.append(self.predictions[column])
        return curves

    @cached_property
    def states(self) -> list[str]:
        """The user's, without the counters of totals."""
        return [name for name in self.predictor.definition.states if name in self.model]

    @cached_property
    def model_at_end(self) -> ModelData:
        """The model whose initial state is the fitted one at the end of the data."""
        (state,) = final_states(self.predictor, self.states, self.uncertainty.best.z[None]).tolist()
        continued = with_impulses_in_step(self.model, self.predictor)
        return with_values(continued, dict(zip(self.states, state, strict=True)))


class Fit:
    """Estimates, how sure they are, and the model that has them."""

    def __init__(self, data: FitData) -> None:
        self._data = data

    @property
    def values(self) -> dict[str, float]:
        """The estimates by name."""
        return dict(self._data.values)

    @property
    def standard_errors(self) -> dict[str, float]:
        """By name; infinite where the data cannot determine an estimate."""
        errors = self._data.uncertainty.errors * self._data.predictor.scales
        return dict(zip(self._data.names, errors.tolist(), strict=True))

    @property
    def covariance(self) -> pd.DataFrame:
        """The linearised covariance of the estimates. An undetermined one has infinite variance, and NaN beside it."""
        scales = self._data.predictor.scales
        covariance = self._data.uncertainty.covariance * np.outer(scales, scales)
        return pd.DataFrame(covariance, index=self._data.names, columns=self._data.names)

    @property
    def dispersion(self) -> dict[Any, float]:
        """The negative binomial's k by column, for a variance of μ + μ²/k. Empty under any other noise."""
        noise = self._data.noise
        if not isinstance(noise, CountNoise):
            return {}
        return dict(zip(self._data.observations.names, noise.shown_dispersion, strict=False))

    @property
    def log_likelihood(self) -> float:
        """At the estimates, with all its constants. Normal noise has the likeliest variance in each column."""
        return self._data.noise.log_likelihood(self._data.uncertainty.best.means)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts variances and dispersions too. On the same data, less is better."""
        estimated = len(self._data.values) + self._data.noise.parameter_count
        return 2 * (estimated - self.log_likelihood)

    @property
    def model(self) -> Model:
        """The model with the estimates in place, and the same symbols. It starts where the data do."""
        return as_model(self._data.model)

    @property
    def residuals(self) -> pd.DataFrame:
        """The data less the model, with a column for each that was observed."""
        observations = self._data.observations
        residuals = observations.values - self._data.fitted
        return pd.DataFrame(residuals, index=observations.index, columns=observations.names)

    @interruptible()
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals from the profile of the likelihood, so they may be lopsided.

        Args:
            level: The probability that an interval holds the truth.

        Returns:
            A frame of `lower` and `upper` by name. Where the data set no limit, that end is the estimate's bound.
        """
        if not 0 < number(level, "`level`") < 1:
            raise ModelError(f"`level` is a probability between 0 and 1, such as 0.95, not {level}.")
        ends = self._data.uncertainty.intervals(float(level)) * self._data.predictor.scales[:, None]
        return pd.DataFrame(ends, index=self._data.names, columns=["lower", "upper"])

    @interruptible()
    def problem(self, horizon: Any, **problem_arguments: Any) -> Problem:
        """A problem that starts where the data end, with the fitted values, state, clock and calendar.

        Args:
            horizon: How long it lasts from there: a number, an expression of parameters or `ep.Free(shortest,
                longest)`. If the data have dates, it may also be the date on which it ends.
            **problem_arguments: As for `ep.Problem`: `running_cost`, `terminal_cost`, `constraints`, `maximize`.

        Example:
            fit.problem(120, running_cost=u**2, constraints={"beds": H <= 500}).solve()
        """
        for name in ("start_time", "final_time"):
            if name in problem_arguments:
                raise ModelError(
                    f"fit.problem starts where the data end and lasts for `horizon`, so leave out `{name}`."
                )
        if needs_its_past(self._data.model):
            raise ModelError(
                "The model has delays, which need its course before the end of the data, and a problem that starts "
                "there does not have that. State ep.Problem(fit.model, ...) from the start of the data instead; "
                "fit.draws(n) fits that problem, for ep.ensemble and ep.robust."
            )
        start = float(self._data.predictor.times[-1])
        calendar = problem_arguments.pop("calendar", self._data.observations.origin)
        end = final_time(horizon, start, calendar)
        model = as_model(self._data.model_at_end)
        problem = Problem(model, start_time=start, final_time=end, calendar=calendar, **problem_arguments)
        check_history(problem_definition(problem))
        return problem

    @interruptible()
    def draws(self, n: int, seed: int | None = 0) -> pd.DataFrame:
        """Draws of the estimates, for `ep.ensemble` and `ep.robust` on `fit.problem`.

        Args:
            n: How many.
            seed: The same seed gives the same draws.

        Returns:
            A row per draw, with a column for each estimated parameter and for each state. A state's column is its
            value at the end of the data, even if its initial value was estimated. A model with delays has no
            `fit.problem`, so its draws are the estimates alone, for a problem on `fit.model`.

        Example:
            ep.robust(fit.problem(120, running_cost=u**2, constraints=[H <= 500]), fit.draws(30))
        """
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise ModelError(f"`seed` is a whole number, 0 or more, not `{seed!r}`.")
        data = self._data
        points = draw_estimates(data.uncertainty, count(n, "The number of draws"), seed)
        estimates = pd.DataFrame(points * data.predictor.scales, columns=data.names)
        if needs_its_past(data.model):
            return estimates.rename_axis("draw")
        states = pd.DataFrame(final_states(data.predictor, data.states, points), columns=data.states)
        parameters = estimates.drop(columns=data.states, errors="ignore")
        return parameters.join(states).rename_axis("draw")

    @interruptible()
    def forecast(self, horizon: Any, *, draws: Any = 200, **controls: Any) -> Ensemble:
        """Simulate draws of the estimates onward from the end of the data.

        Its spread is that of the model's course. Future reports will scatter about that by their own noise.

        Args:
            horizon: How long, or until which date.
            draws: How many, or a frame from `draws`.
            **controls: As for `Problem.simulate`. The others are off.

        Returns:
            An ensemble, as from `ep.ensemble`.

        Example:
            fit.forecast(60, u=0.3).quantiles(I, dates=True)
        """
        definition = problem_definition(self.problem(horizon))
        _warn_of_dropped_controls(self._data.predictor, given=by_control(definition, controls))
        # Free values that play no part, or that were off, stay as they were in the fit.
        as_fitted = self._data.predictor.definition.parameters
        settled = revalued(definition, {name: as_fitted[name] for name in definition.free if name in as_fitted})
        frame = draws if isinstance(draws, pd.DataFrame) else self.draws(draws)
        return ensemble_of(settled, frame, controls)

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the model over the data.

        Args:
            show: The columns of the data to show, a panel each. By default, all that were fitted.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.
        """
        from ._plot import plot_fit

        return plot_fit(self._data.model, self._data.observations, self._data.curves, show, axes, log)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """The title, and the rows under it."""
        data = self._data
        errors = self.standard_errors
        rows = [(name, f"{value:,.6g} ± {errors[name]:,.3g}") for name, value in data.values.items()]
        if isinstance(data.noise, CountNoise):
            dispersions = ", ".join(f"{k:.3g} for {name}" for name, k in self.dispersion.items())
            rows.append(("noise", f"negative binomial, with k = {dispersions}" if dispersions else "Poisson"))
            rows.append(("AIC", f"{self.aic:,.2f}"))
        if data.advice:
            rows.append(("note", data.advice))
        return f"Fit of {data.model.name} to {len(data.noise.counts):,} observations", rows

    def __repr__(self) -> str:
        return _summary.text(*self._summary())

    def _repr_html_(self) -> str:
        return _summary.html(*self._summary())


def _warn_of_dropped_controls(predictor: Predictor, given: Collection[str]) -> None:
    """Name each control that was on at the end of the data, and that a forecast has not been `given`."""
    definition = predictor.definition
    last_levels = predictor.controls(predictor.times[-1:])[0]
    off_levels = definition.off(definition.p)
    for name, level, off in zip(definition.controls, last_levels, off_levels, strict=True):
        if name not in given and not np.isclose(level, off):
            warn(
                f"`{name}` was {level:g} at the end of the data, but is off in the forecast. "
                f"Pass {name}={level:g} to keep it."
            )
