"""From the end of the data: `fit.problem`, `fit.draws` and `fit.forecast`."""

import numpy as np
import pandas as pd
import pytest
from outbreaks import BOUNDS, course, reports, sir

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("end", [30, 32])
def test_the_problem_goes_on_as_the_model_would_have(end):
    model, _ = sir()
    S, I, R = model["S"], model["I"], model["R"]
    model.flow(I, R, (model.piecewise({0: 0, 45: 0.1}) + model.series(pd.Series([0, 0.05], [0, 100]))) * I)
    model.impulse({"S": 0.9 * S}, every=10)
    model.impulse({"I": I + 50}, at=[32, 51])
    whole = ep.Problem(model, final_time=90).simulate()
    data = ep.Problem(model, final_time=end).simulate().to_frame(np.linspace(0, end, 8))
    problem = ep.fit(model.with_values(beta=0.6), data, {"I": I}, ["beta"], starts=1).problem(20)
    assert (problem.start_time, problem.final_time) == (end, end + 20)
    onward = problem.with_values(final_time=90).simulate()
    pd.testing.assert_frame_equal(onward.to_frame([35, 55, 85]), whole.to_frame([35, 55, 85]), rtol=1e-6)


@pytest.fixture(scope="module")
def fit():
    model, new = sir()
    counts = reports("poisson", np.arange(0, 43, 7), seed=1).to_numpy()[1:]
    data = pd.DataFrame({"cases": counts}, pd.period_range("2021-01-04", periods=6, freq="W"))
    return ep.fit(model, data, {"cases": ep.total(new)}, BOUNDS, noise="poisson", starts=1)


def test_the_calendar_is_kept(fit):
    frame = fit.problem("2021-03-01").simulate().to_frame(dates=True)
    assert frame.index[[0, -1]].tolist() == [pd.Timestamp("2021-02-15"), pd.Timestamp("2021-03-01")]
    assert fit.problem(ep.Free(10, 20), running_cost=1).final_time == ep.Free(52, 62)
    for call, message in [
        (lambda: fit.problem("2021-02-01"), "after the end of the data"),
        (lambda: fit.problem(-3), "horizon"),
        (lambda: fit.problem(10, final_time=5), "leave out `final_time`"),
    ]:
        with pytest.raises(ep.ModelError, match=message):
            call()


def test_draws_have_their_own_states_and_match_the_intervals(fit):
    draws, ends = fit.draws(1000), fit.intervals()
    assert list(draws) == ["beta", "gamma", "I0", "S", "I", "R"]
    for _, draw in draws[:3].iterrows():
        np.testing.assert_allclose(draw[["S", "I"]], course([0, 42], **draw[list(BOUNDS)])[:, -1], rtol=1e-6)
    inside = (draws[ends.index] > ends["lower"]) & (draws[ends.index] < ends["upper"])
    np.testing.assert_allclose(inside.mean(), 0.95, atol=0.025)
    pd.testing.assert_frame_equal(fit.draws(5, seed=2), fit.draws(5, seed=2))
    assert not fit.draws(5, seed=2).equals(fit.draws(5, seed=3))


def test_a_forecast_holds_the_truth(fit):
    forecast = fit.forecast(28, draws=100)
    band = forecast.quantiles("I", [0.005, 0.995], ["2021-03-01"], dates=True).loc["2021-03-01"]
    assert band.iloc[0] < course([0, 56])[1, -1] < band.iloc[1] < 1.5 * band.iloc[0]
    same = ep.ensemble(fit.problem(28), forecast.draws, u=0.5)
    pd.testing.assert_series_equal(fit.forecast(28, draws=forecast.draws, u=0.5).total("I"), same.total("I"))


def test_a_control_that_the_forecast_drops_is_named():
    model, _ = sir()
    data = ep.Problem(model, final_time=20).simulate(u=0.3).to_frame(range(0, 21, 5))
    fit = ep.fit(model, data, {"I": "I"}, ["beta", "I"], controls={"u": 0.3}, starts=1)
    assert fit.draws(2)["I"].tolist() == pytest.approx([data["I"].iloc[-1]] * 2)
    with pytest.warns(UserWarning, match="Pass u=0.3"):
        fit.forecast(5, draws=2)
