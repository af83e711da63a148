import pickle

import numpy as np
import pandas as pd
import pytest

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")
RATES = {"beta": (0, 5), "gamma": (0, 5)}


def sir(size=1000, beta=0.5, gamma=0.2, mass_action=False):
    model = ep.Model("SIR")
    b, g, I0, share = model.parameters(beta=beta, gamma=gamma, I0=3, share=0.4)
    S, I, R = model.compartments(S=size - I0, I=I0, R=0)
    model.flow(S, I, (1 - model.control("u")) * b * S * I / (1 if mass_action else size))
    model.flow(I, R, g * I)
    return model


def course(model, end=60, step=2, **controls):
    return ep.Problem(model, final_time=end).simulate(**controls).to_frame(np.arange(0, end + 1, step))


def test_the_boarding_school(real_data):
    model = sir(763)
    data = ep.read_cases(real_data / "boarding_school_1978.csv")
    result = ep.fit(model, data, observe={"in_bed": model["I"]}, estimate=RATES)
    assert result.values == pytest.approx({"beta": 1.69980, "gamma": 0.446866}, rel=5e-6)
    assert result.standard_errors == pytest.approx({"beta": 0.0298, "gamma": 0.0151}, abs=5e-5)


@pytest.mark.parametrize("size", [763, 1.4e9])
@pytest.mark.parametrize("mass_action", [False, True])
def test_known_values_are_recovered_from_a_poor_guess(size, mass_action):
    truth = {"beta": 0.5 / (size if mass_action else 1), "gamma": 0.2, "I0": 3}
    model = sir(size, truth["beta"], mass_action=mass_action)
    data = course(model, 100, 4)
    data.iloc[[0, 5, 6]] = np.nan
    guess = model.with_values(beta=truth["beta"] / 5, gamma=1, I0=50)
    result = ep.fit(guess, data, {"I": "I"}, {"beta": (0, 1), "gamma": (0, 2), "I0": (0, 500)})
    assert result.values == pytest.approx(truth, rel=1e-6, abs=0)


def test_a_line_has_the_textbook_estimates_and_errors():
    model = ep.Model()
    (x,), (slope,) = model.states(x=0), model.parameters(slope=0)
    model.equations(x=slope)
    t = np.repeat(np.arange(1.0, 11), 2)[::-1]
    y = -4 - 0.7 * t + np.random.default_rng(0).normal(0, 0.3, len(t))
    result = ep.fit(model, pd.Series(y, t), {"y": x}, {"slope": (None, None), "x": None})
    coefficients, covariance = np.polyfit(t, y, 1, cov=True)
    np.testing.assert_allclose(list(result.values.values()), coefficients, rtol=1e-8)
    np.testing.assert_allclose(list(result.standard_errors.values()), np.sqrt(np.diag(covariance)), rtol=1e-8)
    weighted = ep.fit(model, pd.Series(y, t), {"y": x}, {"slope": (-9, 9), "x": None}, weights={"y": 1 / t})
    np.testing.assert_allclose(list(weighted.values.values()), np.polyfit(t, y, 1, w=1 / t), rtol=1e-8)


def test_the_units_of_a_column_do_not_matter():
    model = sir()
    data = course(model)[["I", "R"]] * np.random.default_rng(1).normal(1, 0.05, (31, 2))
    one, other = (
        ep.fit(model, data * [1, k], {"I": model["I"], "R": k * model["R"]}, RATES, starts=1) for k in (1, 1e-6)
    )
    assert other.values == pytest.approx(one.values, rel=1e-7)
    assert other.standard_errors == pytest.approx(one.standard_errors, rel=1e-6)


def test_counts_per_interval_by_date():
    model = sir()
    weekly = -0.4 * course(model, 70, 7)["S"].diff()
    data = pd.DataFrame({"new": weekly.fillna(999).to_numpy()}, pd.date_range("2020-03-01", periods=11, freq="7D"))
    observe = {"new": model["share"] * ep.total(model["beta"] * model["S"] * model["I"] / 1000)}
    guess = model.with_values(beta=0.8, share=0.9)
    for rows, start in ((data, None), (data[1:], "2020-03-01")):
        result = ep.fit(guess, rows, observe, ["beta", "share"], start_time=start, starts=1)
        assert result.values == pytest.approx({"beta": 0.5, "share": 0.4}, rel=1e-7)
        assert result.residuals["new"].count() == 10
        assert result.residuals["new"].abs().max() < 1e-5


def test_through_breaks_impulses_series_and_controls():
    model = sir()
    S, I, R = model["S"], model["I"], model["R"]
    late, pulse = model.parameters(late=0.1, pulse=0.15)
    model.flow(I, R, model.piecewise({0: 0, 20.5: late}) * I)
    model.impulse({"S": (1 - pulse) * S}, at=[10, 15.5])
    seen = model.series(pd.Series([0.2, 0.9, 0.5], [0, 31, 60])) * I
    controls = {"u": lambda t: 0.3 * np.sin(t / 20) ** 2}
    run = ep.Problem(model, final_time=60).simulate(**controls)
    data = pd.DataFrame({"seen": run.evaluate(seen, range(61)), "S": run.evaluate(S, range(61))})
    guess = model.with_values(beta=0.7, late=0.3, pulse=0.4)
    result = ep.fit(guess, data, {"seen": seen, "S": S}, ["beta", "late", "pulse"], controls=controls, starts=1)
    assert result.values == pytest.approx({"beta": 0.5, "late": 0.1, "pulse": 0.15}, rel=1e-7)


def test_groups_and_a_stiff_model():
    model = ep.Model()
    E, I = model.compartments(E=[100, 5e6], I=[0, 0])
    (gamma,) = model.parameters(gamma=[0.1, 0.3])
    model.flow(E, I, 1e5 * E)
    model.flow(I, None, gamma * I)
    t, rates = np.arange(1.0, 11)[:, None], np.array([0.1, 0.3])
    data = pd.DataFrame(np.array([100, 5e6]) * np.exp(-rates * t) / (1 - rates / 1e5), t[:, 0], ["I[0]", "I[1]"])
    result = ep.fit(model.with_values(gamma=0.5), data, {"I[0]": I[0], "I[1]": I[1]}, {"gamma": (0, 1)}, starts=1)
    assert result.values == pytest.approx({"gamma[0]": 0.1, "gamma[1]": 0.3}, rel=1e-7)


def test_calendar_years_need_a_start():
    model = ep.Model()
    (X,), (k,) = model.compartments(X=100), model.parameters(k=1)
    model.flow(X, None, k * X)
    data = pd.Series(100 * np.exp(-0.1 * np.arange(10)), range(2010, 2020))
    with pytest.raises(ep.DataError, match="start_time=2010"):
        ep.fit(model, data, {"x": X}, ["k"])
    assert ep.fit(model, data, {"x": X}, ["k"], start_time=2010).values["k"] == pytest.approx(0.1)


def test_the_result():
    model = sir()
    model.parameters(cap=ep.Free(0, 1000))
    data = course(model.with_values(cap=1)).rename(columns={"I": "$ill$"})
    result = ep.fit(model.with_values(beta=ep.Free(0.1, 2)), data, {"$ill$": model["I"]}, ["beta"], starts=1)
    problem = ep.Problem(result.model, running_cost=model["I"], final_time=60)
    assert problem.with_values(cap=1).simulate().to_frame(60)["R"].iloc[0] == pytest.approx(data["R"].iloc[-1])
    curve, points = result.plot().axes[0].lines
    np.testing.assert_allclose(np.interp(points.get_xdata(), *curve.get_data()), points.get_ydata(), rtol=1e-3)
    assert "beta  0.5 ±" in repr(pickle.loads(pickle.dumps(result)))
    with pytest.raises(ep.ModelError, match="`beta` is free"):
        ep.fit(model.with_values(beta=ep.Free(0.1, 2)), data, {"R": "R"}, ["gamma"])


@pytest.mark.parametrize(("bounds", "side", "value"), [((0, 0.4), "upper", 0.4), ((0.6, None), "lower", 0.6)])
def test_an_estimate_on_a_bound_is_named(bounds, side, value):
    with pytest.warns(UserWarning, match=f"`beta` is on its {side} bound"):
        result = ep.fit(sir(), course(sir()), {"I": "I"}, RATES | {"beta": bounds}, starts=1)
    assert result.values["beta"] == value


def test_an_estimate_at_zero_is_named():
    model = sir()
    model.flow("I", None, model.parameters(mu=0.1)[0] * model["I"])
    with pytest.warns(UserWarning, match="`mu` is on its lower bound"):
        assert ep.fit(model, course(sir(gamma=0.15)), {"I": "I"}, ["mu"], starts=1).values == {"mu": 0}


def test_what_the_data_cannot_determine_is_named():
    model = sir()
    model.flow("I", None, model.parameters(mu=0.05)[0] * model["I"])
    data = course(model)
    with pytest.warns(UserWarning, match="cannot tell `gamma`, `mu` apart"):
        result = ep.fit(model.with_values(beta=0.6, mu=0.1), data, {"I": "I"}, ["beta", "gamma", "mu"], starts=1)
    assert result.values["gamma"] + result.values["mu"] == pytest.approx(0.25)
    assert np.isinf(list(result.standard_errors.values())).tolist() == [False, True, True]
    with pytest.warns(UserWarning, match="cannot determine `share`"):
        assert ep.fit(model, data, {"I": "I"}, ["beta", "share"], starts=1).standard_errors["share"] == np.inf


def test_early_growth_shows_only_the_difference_of_the_rates():
    data = course(sir(1e6), 12, 1)["I"] * np.random.default_rng(0).normal(1, 0.03, 13)
    with pytest.warns(UserWarning) as caught:
        ep.fit(sir(1e6), data, {"I": "I"}, RATES)
    assert any("tell `beta`, `gamma` apart" in str(item.message) for item in caught)


def test_a_fit_with_negative_people_is_named():
    model = ep.Model()
    (S,), (doses,) = model.compartments(S=10), model.parameters(doses=1)
    model.flow(S, None, doses)
    with pytest.warns(UserWarning, match="`S` is negative"):
        ep.fit(model, pd.Series([10, 4, 0, 0]), {"S": S}, ["doses"], starts=1)


DATA = pd.DataFrame({"ill": [3.0, 5, 9]})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"observe": {"il": "I"}}, ep.DataError, "did you mean `ill`"),
        ({"observe": {"ill": sir()["I"]}}, ep.ModelError, "another model"),
        ({"estimate": {"gama": (0, 1)}}, ep.ModelError, "did you mean `gamma`"),
        ({"estimate": {"beta": 0.5}}, ep.ModelError, "needs bounds"),
        ({"estimate": {"beta": (2, 1)}}, ep.ModelError, "`beta`.*crossed"),
        ({"estimate": {"R": (-1, 1)}}, ep.ModelError, "negative"),
        ({"estimate": {"u": (0, 1)}}, ep.ModelError, "is a control"),
        ({"estimate": ["beta", "gamma", "I0", "R"]}, ep.DataError, "3 observations"),
        ({"data": DATA * np.nan}, ep.DataError, "no values"),
        ({"data": DATA.replace(5, np.inf)}, ep.DataError, "`inf` at 1"),
        ({"data": DATA.assign(ill=["3", "many", "9"])}, ep.DataError, "`many`"),
        ({"data": DATA.assign(day=[0, 7, 14])}, ep.DataError, "set_index"),
        ({"data": DATA.set_axis(list("abc"))}, ep.DataError, "indexed by time or by date"),
        ({"data": DATA.set_axis([-1, 0, 1])}, ep.DataError, "start_time"),
        ({"weights": {"ill": -1}}, ep.DataError, "0 or more"),
        ({"observe": {"ill": "log(R)"}}, ep.SolveError, "not a number"),
    ],
)
def test_errors(changes, error, message):
    with pytest.raises(error, match=message):
        ep.fit(sir(), **{"data": DATA, "observe": {"ill": "I"}, "estimate": RATES} | changes)


def test_a_rate_with_no_derivative_at_the_start():
    model = ep.Model()
    (x,), (k,) = model.compartments(x=0), model.parameters(k=0.5)
    model.equations(x=1 + k * np.sqrt(x))
    data = ep.Problem(model, final_time=5).simulate().to_frame(range(6))
    assert ep.fit(model.with_values(k=0.8), data, {"x": x}, ["k"], starts=1).values["k"] == pytest.approx(0.5, rel=1e-6)
