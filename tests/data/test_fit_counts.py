"""Periods, likelihoods, intervals and dates in a fit."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from outbreaks import BOUNDS, NOISES, N, coverage, new_cases, reports, sir
from scipy import optimize, stats

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")
WEEKS = np.arange(0, 92, 7)
RATES = {name: BOUNDS[name] for name in ("beta", "gamma")}


def fitted(data, estimate=RATES, **options):
    model, new = sir()
    return ep.fit(model.with_values(beta=0.6), data, {"cases": ep.total(new)}, estimate, **{"starts": 1} | options)


def read(heading, labels, times):
    rows = "".join(f"{label},{count:.6f}\n" for label, count in zip(labels, new_cases(times), strict=True))
    return ep.read_cases(io.StringIO(f"{heading},cases\n{rows}"))


@pytest.mark.parametrize(
    ("change", "start", "rows"),
    [
        (lambda data: data, None, 13),
        (lambda data: data.iloc[1:], "2021-01-04", 12),
        (lambda data: data.drop(data.index[[3, 4]]), None, 11),
        (lambda data: data.cumsum().diff().dropna(), "2021-01-04", 12),
        (lambda data: pd.DataFrame({"cases": data["cases"].to_numpy()}, data.index.to_period("W")), None, 13),
        # Moved by hand to the ends of their weeks, they count since the row before.
        (lambda data: data.shift(7, freq="D"), "2021-01-04", 13),
        (lambda data: data.shift(7, freq="D").iloc[:9], "2021-01-04", 9),
        (lambda data: data.shift(1), None, 12),
    ],
)
def test_a_week_is_fitted_over_its_own_days(change, start, rows):
    fit = fitted(change(read("week", [f"2021-W{k:02}" for k in range(1, 14)], WEEKS)), start_time=start)
    assert fit.values == pytest.approx({"beta": 0.5, "gamma": 0.25}, rel=1e-6)
    assert fit.residuals["cases"].count() == rows


def test_months_and_weeks_by_their_first_day():
    months = read("month", ["2020-01", "2020-02", "2020-03"], [0, 31, 60, 91])
    weeks = read("week_start", pd.date_range("2021-01-03", periods=13, freq="7D").date, WEEKS)
    for data in (months, weeks["cases"]):
        assert fitted(data, ["beta"]).values["beta"] == pytest.approx(0.5, rel=1e-6)


def test_blank_rows_before_the_start_are_skipped_and_a_total_may_be_text():
    data = pd.DataFrame({"new": [np.nan] * 3 + list(new_cases(range(5)))}, pd.date_range("2020-03-01", periods=7))
    fit = ep.fit(sir()[0].with_values(beta=1), data, {"new": f"total(beta*S*I/{N})"}, ["beta"], start_time="2020-03-03")
    assert fit.values["beta"] == pytest.approx(0.5)


@pytest.mark.parametrize("noise", NOISES)
def test_the_likelihood_is_maximised_and_profiled(noise):
    data = reports(noise, WEEKS, seed=3)
    counts, fit = data.to_numpy()[1:], fitted(data, noise=noise)

    def misfit(beta, gamma, log_spread=0.0):
        mean, spread = new_cases(WEEKS, beta=beta, gamma=gamma), np.exp(log_spread)
        if noise == "negative_binomial":
            return -stats.nbinom.logpmf(counts, spread, spread / (spread + mean)).sum()
        return -(
            stats.norm.logpdf(counts, mean, spread) if noise == "normal" else stats.poisson.logpmf(counts, mean)
        ).sum()

    start = [0.5, 0.25] + {"normal": [6], "poisson": [], "negative_binomial": [2]}[noise]
    best = optimize.minimize(lambda x: misfit(*x), start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    assert list(fit.values.values()) == pytest.approx(best.x[:2], rel=1e-5)
    assert fit.aic == pytest.approx(2 * (best.fun + len(start)), abs=1e-5)
    assert fit.dispersion == (pytest.approx({"cases": np.exp(best.x[2])}, rel=1e-3) if noise[1] == "e" else {})
    np.testing.assert_allclose(np.diag(fit.covariance), np.square(list(fit.standard_errors.values())))
    if noise == "poisson":
        for end in fit.intervals(0.9).loc["beta"]:
            rise = optimize.minimize_scalar(lambda gamma, beta=end: misfit(beta, gamma), (0.24, 0.26)).fun - best.fun
            assert 2 * rise == pytest.approx(stats.chi2.ppf(0.9, 1), rel=2e-3)


def test_a_line_has_the_textbook_intervals():
    model = ep.Model()
    model.states(x=0)
    model.equations(x=model.parameters(slope=0)[0])
    t = np.arange(1.0, 9)
    y = 2 - 0.7 * t + np.random.default_rng(0).normal(0, 0.3, len(t))
    fit = pickle.loads(pickle.dumps(ep.fit(model, pd.Series(y, t), {"y": "x"}, {"slope": (None, None), "x": None})))
    values, covariance = np.polyfit(t, y, 1, cov=True)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-7)
    half = stats.t.ppf(0.975, 6) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.intervals(), np.column_stack([values - half, values + half]), rtol=1e-4)
    with pytest.raises(ep.ModelError, match="between 0 and 1"):
        fit.intervals(95)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("noise", NOISES)
def test_intervals_hold_the_truth(noise):
    # Of 12 intervals at 95%, fewer than 10 hold it in 2% of all seeds.
    assert coverage(noise, WEEKS, ["beta"], 12)["beta"] >= 10


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_the_errors_of_least_squares_on_counts_match_its_scatter(noise):
    with pytest.warns(UserWarning, match="look like counts"):
        fits = [fitted(reports(noise, np.arange(91), seed=seed)) for seed in range(30)]
    scatter = np.std([fit.values["beta"] for fit in fits])
    assert np.mean([fit.standard_errors["beta"] for fit in fits]) == pytest.approx(scatter, rel=0.3)


def test_the_wrong_noise_is_named():
    data = reports("negative_binomial", WEEKS, seed=0)
    with pytest.warns(UserWarning, match='look like counts.*noise="poisson"'):
        assert "negative_binomial" in repr(fitted(data))
    with pytest.warns(UserWarning, match="times Poisson's variance"):
        poisson = fitted(data, noise="poisson")
    assert fitted(data, noise="negative_binomial").aic < poisson.aic
    assert fitted(pd.Series([np.nan, *new_cases(WEEKS).round()], WEEKS), noise="negative_binomial").dispersion == {
        "cases": np.inf
    }
    with pytest.warns(UserWarning, match="is for counts"):
        fitted(data / 7, ["beta"], noise="negative_binomial")
    for options, error, message in [
        ({"noise": "poison"}, ep.ModelError, "did you mean `poisson`"),
        ({"noise": "poisson", "weights": {"cases": 2}}, ep.ModelError, "leave out `weights`"),
        ({"noise": "poisson", "data": -data}, ep.DataError, "cannot be negative"),
    ]:
        with pytest.raises(error, match=message):
            fitted(**{"data": data} | options)


def test_a_bound_of_zero_is_named_though_the_rates_are_tangled():
    model = ep.Model()
    (S, I), (beta, gamma) = model.compartments(S=1.4e9, I=45), model.parameters(beta=0.5, gamma=0.4)
    model.flow(S, I, beta * S * I / 1.4e9)
    model.flow(I, None, gamma * I)
    # Growth that speeds up, so that any depletion of the susceptible only makes the fit worse.
    data = pd.Series(45 * np.exp(0.35 * np.arange(12) + 0.005 * np.arange(12) ** 2))
    with pytest.warns(UserWarning) as caught:
        fit = ep.fit(model, data, {"ill": I}, {"beta": (0, 2), "gamma": (0, 0.5)})
    assert any("`gamma` is on its lower bound, 0" in str(item.message) for item in caught)
    assert fit.intervals().loc["gamma"].tolist() == [0, 0.5]
    with pytest.raises(ep.ModelError, match="do not determine `beta`, `gamma`"):
        fit.draws(5)


def test_a_guess_in_the_valley_of_instant_infection():
    model = ep.Model()
    (S, I), (b, g) = model.compartments(S=738, I=1), model.parameters(b=0.0022, g=0.43)
    model.flow(S, I, b * S * I)
    model.flow(I, None, g * I)
    data = ep.Problem(model, final_time=14).simulate().to_frame(range(3, 15))["I"] * np.linspace(1.3, 0.7, 12)
    good, poor = (ep.fit(start, data, {"I": I}, ["b", "g"]) for start in (model, model.with_values(b=0.03, g=0.8)))
    assert poor.values == pytest.approx(good.values, rel=1e-6)


def changing(kind):
    model = ep.Model()
    beta, day, cut = model.parameters(beta=0.5, day=23.4, cut=0.6)
    S, I = model.compartments(S=N, I=10)
    factor = {
        "piecewise": lambda: model.piecewise({0: 1, day: 1 - cut}),
        "impulse": lambda: model.impulse({"S": (1 - cut) * S}, at=[day]) or 1,
        "brief": lambda: 1 + 300 * cut * np.exp(-(((model.t - 23.4) / 0.01) ** 2)),
    }[kind]()
    model.flow(S, I, factor * beta * S * I / N)
    model.flow(I, None, 0.25 * I)
    return model, ep.Problem(model, final_time=70).simulate().to_frame(range(0, 71, 5))


@pytest.mark.parametrize(("kind", "guess"), [("piecewise", 65), ("impulse", 2)])
def test_a_date_is_found_from_another_valley(kind, guess):
    model, data = changing(kind)
    start = model.with_values(beta=0.4, day=guess, cut=0.2)
    fit = ep.fit(start, data, {"I": "I"}, {"beta": (0, 2), "day": (0, 70), "cut": (0, 1)})
    assert fit.values == pytest.approx({"beta": 0.5, "day": 23.4, "cut": 0.6}, rel=1e-6)


def test_a_brief_event_is_not_stepped_over():
    model, data = changing("brief")
    fit = ep.fit(model.with_values(cut=0.5), data, {"I": "I"}, ["cut"], starts=1)
    assert fit.values["cut"] == pytest.approx(0.6, rel=1e-6)
