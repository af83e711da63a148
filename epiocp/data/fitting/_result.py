"""The result of a fit, and the way onward from it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ..._problem import Problem, problem_definition
from ...modeling._declaring import with_values
from ...modeling._define import revalued
from ...modeling._model import Model, as_model
from ...modeling._model_data import ModelData
from ...modeling._values import count, number
from ...results import _summary
from ...results._ensemble import Ensemble, ensemble_of
from ...simulation.single._policy import by_control
from ._draws import sample
from ._noise import Counts
from ._onward import check_history, final_states, final_time, keeping_time, remembers
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Estimates, how sure they are, and the model that has them."""

    def __init__(
        self,
        model: ModelData,
        values: dict[str, float],
        known: Uncertainty,
        fitted: np.ndarray,
        curves: list[pd.Series],
        advice: str,
    ) -> None:
        self._model = model
        self._values = values
        self._known = known
        self._fitted = fitted
        self._curves = curves
        self._advice = advice
        self._data = known.objective.data
        self._course = known.objective.course
        self._noise = known.objective.noise

    @property
    def values(self) -> dict[str, float]:
        """The estimates by name."""
        return dict(self._values)

    @property
    def standard_errors(self) -> dict[str, float]:
        """By name; infinite where the data cannot determine an estimate."""
        return dict(zip(self._values, (self._known.errors * self._course.scales).tolist(), strict=True))

    @property
    def covariance(self) -> pd.DataFrame:
        """The linearised covariance of the estimates. An undetermined one has infinite variance, and NaN beside it."""
        scales = self._course.scales
        names = list(self._values)
        return pd.DataFrame(self._known.covariance * np.outer(scales, scales), names, names)

    @property
    def dispersion(self) -> dict[Any, float]:
        """The negative binomial's k by column, for a variance of μ + μ²/k. Empty under any other noise."""
        found = self._noise.shown_dispersion if isinstance(self._noise, Counts) else []
        return dict(zip(self._data.names, found, strict=False))

    @property
    def log_likelihood(self) -> float:
        """At the estimates, with all its constants. Normal noise has the likeliest variance in each column."""
        return self._noise.log_likelihood(self._known.best.means)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts variances and dispersions too. On the same data, less is better."""
        return 2 * (len(self._values) + self._noise.spreads - self.log_likelihood)

    @property
    def model(self) -> Model:
        """The model with the estimates in place, and the same symbols. It starts where the data do."""
        return as_model(self._model)

    @property
    def residuals(self) -> pd.DataFrame:
        """The data less the model, with a column for each that was observed."""
        return pd.DataFrame(self._data.values - self._fitted, self._data.index, self._data.names)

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
        ends = self._known.intervals(float(level)) * self._course.scales[:, None]
        return pd.DataFrame(ends, list(self._values), ["lower", "upper"])

    @cached_property
    def _states(self) -> list[str]:
        return [name for name in self._course.definition.states if name in self._model]

    @cached_property
    def _at_end(self) -> Model:
        (state,) = final_states(self._course, self._states, self._known.best.z[None]).tolist()
        return as_model(
            with_values(keeping_time(self._model, self._course), dict(zip(self._states, state, strict=True)))
        )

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
        for name in {"start_time", "final_time"} & problem_arguments.keys():
            raise ModelError(f"fit.problem starts where the data end and lasts for `horizon`, so leave out `{name}`.")
        if remembers(self._model):
            raise ModelError(
                "The model has delays, which need its course before the end of the data, and a problem that starts "
                "there does not have that. State ep.Problem(fit.model, ...) from the start of the data instead; "
                "fit.draws(n) fits that problem, for ep.ensemble and ep.robust."
            )
        start = float(self._course.times[-1])
        calendar = problem_arguments.pop("calendar", self._data.origin)
        end = final_time(horizon, start, calendar)
        problem = Problem(self._at_end, start_time=start, final_time=end, calendar=calendar, **problem_arguments)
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
        points = sample(list(self._values), self._known, count(n, "The number of draws"), seed)
        estimates = pd.DataFrame(points * self._course.scales, columns=list(self._values))
        if remembers(self._model):
            return estimates.rename_axis("draw")
        states = pd.DataFrame(final_states(self._course, self._states, points), columns=self._states)
        return estimates.drop(columns=self._states, errors="ignore").join(states).rename_axis("draw")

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
        fitted = self._course.definition
        definition = problem_definition(self.problem(horizon))
        named = by_control(definition, controls)
        last = self._course.controls(self._course.times[-1:])[0]
        for name, level, rest in zip(fitted.controls, last, fitted.off(fitted.p), strict=True):
            if name not in named and not np.isclose(level, rest):
                warn(
                    f"`{name}` was {level:g} at the end of the data, but is off in the forecast. "
                    f"Pass {name}={level:g} to keep it."
                )
        # Free values that play no part, or that were off, stay as they were in the fit.
        definition = revalued(
            definition, {name: fitted.parameters[name] for name in definition.free if name in fitted.parameters}
        )
        return ensemble_of(definition, draws if isinstance(draws, pd.DataFrame) else self.draws(draws), controls)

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

        return plot_fit(self._model, self._data, self._curves, show, axes, log)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        errors = self.standard_errors
        rows = [(name, f"{value:,.6g} ± {errors[name]:,.3g}") for name, value in self._values.items()]
        if isinstance(self._noise, Counts):
            shown = ", ".join(f"{k:.3g} for {name}" for name, k in self.dispersion.items())
            rows += [
                ("noise", f"negative binomial, with k = {shown}" if shown else "Poisson"),
                ("AIC", f"{self.aic:,.2f}"),
            ]
        rows += [("note", self._advice)] * bool(self._advice)
        return f"Fit of {self._model.name} to {len(self._noise.counts):,} observations", rows

    def __repr__(self) -> str:
        return _summary.text(*self._summary())

    def _repr_html_(self) -> str:
        return _summary.html(*self._summary())
