"""Fits of models with delays, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import epiocp as ep

TIMES = np.arange(0, 4.1, 0.25)


def growth():
    """x' = r·x(t − lag), from a constant past."""
    model = ep.Model("growth")
    (r, lag), (x,) = model.parameters(r=0.3, lag=2.0), model.compartments(x=1)
    model.equations(x=r * model.delayed(x, lag))
    return model, pd.Series(1 + 0.5 * TIMES + 0.125 * np.maximum(TIMES - 2, 0) ** 2, TIMES, name="x")


def test_a_known_lag_is_used():
    model, data = growth()
    assert ep.fit(model, data, {"x": "x"}, ["r"], starts=1).values == pytest.approx({"r": 0.5}, rel=1e-6)


def test_a_lag_can_be_estimated():
    model, data = growth()
    fit = ep.fit(model.with_values(r=0.5, lag=2.7), data, {"x": "x"}, {"lag": (1, 3)}, starts=1)
    assert fit.values == pytest.approx({"lag": 2}, rel=1e-5)


def test_no_problem_starts_without_its_past():
    model, data = growth()
    fit = ep.fit(model, data + 0.01 * np.cos(9 * TIMES), {"x": "x"}, ["r", "x"], starts=1)
    for onward in (fit.problem, fit.forecast):
        with pytest.raises(ep.ModelError, match="from the start of the data"):
            onward(5)
    draws = fit.draws(8)
    runs = ep.ensemble(ep.Problem(fit.model, final_time=4), draws)
    expected = (draws["x"] * (1 + 2 * draws["r"])).to_numpy()
    assert runs.evaluate(model.delayed(model["x"], 1), 3).iloc[0].to_numpy() == pytest.approx(expected)
    assert runs.peak(model.delayed(model["x"], 2)).to_numpy() == pytest.approx(expected)


def test_late_reports_of_a_model_without_delays():
    model = ep.Model("growth")
    (r,), (x,) = model.parameters(r=0.3), model.compartments(x=1)
    model.equations(x=r * x)
    data = pd.Series(np.exp(0.5 * np.maximum(TIMES - 1, 0)), TIMES, name="reported")
    fit = ep.fit(model, data, {"reported": model.delayed(x, 1)}, ["r"], starts=1)
    assert fit.values == pytest.approx({"r": 0.5}, rel=1e-6)
    assert fit.forecast(1, draws=2).evaluate(x, 5).iloc[0, 0] == pytest.approx(np.exp(2.5), rel=1e-5)
    with pytest.raises(ep.ModelError, match="Give it a `history`"):
        fit.problem(5, constraints=[model.delayed(x, 1) <= 100])
