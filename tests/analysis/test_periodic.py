"""The periodic R0, against closed forms, a monodromy matrix by SciPy, and simulations."""

import numpy as np
import pandas as pd
import pytest
from equivalent_models import draw, ways, write
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def by_monodromy(F, V, period):
    """Wang and Zhao's definition, for matrices that are functions of time."""
    size = len(F(0))

    def growth(r0):
        def rates(t, y):
            return ((F(t) / r0 - V(t)) @ y.reshape(size, size)).ravel()

        run = solve_ivp(rates, (0, period), np.eye(size).ravel(), "DOP853", rtol=1e-12, atol=1e-80)
        return np.log(np.abs(np.linalg.eigvals(run.y[:, -1].reshape(size, size))).max())

    return brentq(growth, 0.5, 8, xtol=1e-12)


def seis(season=lambda model, a, T: 1 + a * np.cos(2 * np.pi * model.t / T), size=1.0):
    model = ep.Model("Seasonal SEIS")
    S, E, I = model.compartments(S=0.9 * size, E=0.04 * size, I=0.06 * size)
    beta, a, sigma, gamma, T = model.parameters(beta=0.06, a=0.8, sigma=1 / 30, gamma=1 / 25, T=365)
    model.flow(S, E, (1 - model.control("u")) * beta * season(model, a, T) * S * I / size)
    model.flow(E, I, sigma * E)
    model.flow(I, S, gamma * I)
    model.infected(E, I)
    return model


def seis_r0(beta=0.06, a=0.8, sigma=1 / 30, gamma=1 / 25, T=365):
    V = np.array([[sigma, 0], [-sigma, gamma]])
    return by_monodromy(lambda t: np.array([[0, beta * (1 + a * np.cos(2 * np.pi * t / T))], [0, 0]]), lambda t: V, T)


def pulsed(births="constant", **times):
    model = ep.Model("Pulse vaccination")
    S, I, R = model.compartments(S=0.06, I=0.001, R=0.939)
    beta, gamma, mu, p = model.parameters(beta=1800, gamma=100, mu=0.02, p=0.5)
    model.flow(None, S, mu if births == "constant" else mu * (S + I + R))
    model.flow(S, I, beta * S * I)
    model.flow(I, R, gamma * I)
    for compartment in (S, I, R):
        model.flow(compartment, None, mu * compartment)
    model.impulse({"S": (1 - p) * S, "R": R + p * S}, **times or {"every": 2})
    model.infected(I)
    return model


def pulsed_r0(beta=1800, gamma=100, mu=0.02, p=0.5, T=2):
    """The mean of S between two pulses, times the ordinary R0."""
    growth = np.exp(mu * T)
    return beta / (gamma + mu) * (1 - p * (growth - 1) / (mu * T * (growth - 1 + p)))


def elasticities(function, **values):
    changed = {name: [function(**values | {name: values[name] * k}) for k in (1.0001, 0.9999)] for name in values}
    return {name: (up - down) / (up + down) / 1e-4 for name, (up, down) in changed.items()}


def sis(contact=lambda model: 0.3, initial=(900, 100)):
    model = ep.Model()
    S, I = model.compartments(S=initial[0], I=initial[1])
    model.flow(S, I, contact(model) * S * I / 1000)
    model.flow(I, S, 0.1 * I)
    model.infected(I)
    return model


@pytest.mark.parametrize("size", [1, 1.4e9])
def test_seasons_lower_the_r0_of_a_latent_infection(size):
    model = seis(size=size)
    assert ep.periodic_r0(model, 365) == pytest.approx(1.3713235, abs=1e-7)
    assert ep.periodic_r0(model, 730, u=0.25) == pytest.approx(0.75 * seis_r0(), rel=1e-8)
    assert ep.periodic_r0(model, "T", at={"S": size / 2, "t": 100}) == pytest.approx(seis_r0() / 2, rel=1e-8)
    assert ep.periodic_r0(model.with_values(a=0), 12.3) == pytest.approx(1.5, rel=1e-9)


@pytest.mark.parametrize("births", ["constant", "replacing"])
@pytest.mark.parametrize(("period", "times"), [(2, {}), (6, {}), (2, {"at": [0.3, 2.3, 4.3]}), (2, {"at": [0, 2, 4]})])
def test_pulse_vaccination(births, period, times):
    assert pulsed_r0() == pytest.approx(1.0207994, abs=1e-7)
    assert ep.periodic_r0(pulsed(births, **times), period) == pytest.approx(pulsed_r0(), rel=1e-8)


def test_pulses_that_are_frequent_beside_a_life():
    assert ep.periodic_r0(pulsed(every=0.002).with_values(p=1e-4), 0.002) == pytest.approx(
        pulsed_r0(p=1e-4, T=0.002), rel=1e-7
    )


def test_an_infection_that_swings_by_hundreds_of_e_folds():
    model = seis().with_values(beta=12, sigma=9, gamma=8, a=1)

    def growth(r0):  # of the shares' own equation, which cannot overflow
        def rates(t, y):
            force = 12 * (1 + np.cos(2 * np.pi * t / 365)) / r0
            return [force - (9 - 8) * y[0] - 9 * y[0] ** 2, 9 * y[0] - 8]

        run = solve_ivp(rates, (-30, 365), [1, 0], "LSODA", t_eval=[0, 365], rtol=1e-11, atol=1e-11)
        return np.diff(run.y[1])[0]

    assert ep.periodic_r0(model, 365) == pytest.approx(brentq(growth, 1, 2), rel=1e-7)


def test_mosquitoes_that_follow_the_rains_from_a_trace():
    model = ep.Model()
    S, I, X, Y = model.compartments(S=990, I=10, X=1e-6, Y=0)
    rains = 1 + 0.6 * np.sin(2 * np.pi * model.t / 100)
    model.flow(None, X, 0.2 * (X + Y) * (1 - (X + Y) / (4000 * rains)))
    for flow in [(S, I, 0.1 * S * Y / 1000), (I, S, 0.05 * I), (X, Y, 0.1 * X * I / 1000)]:
        model.flow(*flow)
    model.flow(X, None, 0.1 * X)
    model.flow(Y, None, 0.1 * Y)
    model.infected(I, Y)

    def logistic(t, x):
        return 0.2 * x * (1 - x / (4000 + 2400 * np.sin(2 * np.pi * t / 100))) - 0.1 * x

    X = solve_ivp(logistic, (-400, 100), [2000], "DOP853", rtol=1e-13, dense_output=True).sol
    expected = by_monodromy(lambda t: np.array([[0, 0.1], [1e-4 * X(t)[0], 0]]), lambda t: np.diag([0.05, 0.1]), 100)
    assert ep.periodic_r0(model, 100) == pytest.approx(expected, rel=1e-8)


def test_seasonal_births_that_balance_deaths_over_a_year():
    model = ep.Model()
    S, I = model.compartments(S=90, I=10)
    model.flow(None, S, 0.5 * (1 + np.cos(2 * np.pi * model.t)) * (S + I))
    for flow in [(S, None, 0.5 * S), (S, I, 0.1 * S * I), (I, None, 4 * I)]:
        model.flow(*flow)
    model.infected(I)
    mean, _ = quad(lambda t: 100 * np.exp(np.sin(2 * np.pi * t) / (4 * np.pi)), 0, 1)
    assert ep.periodic_r0(model, 1) == pytest.approx(0.1 * mean / 4, rel=1e-8)


@pytest.mark.parametrize(
    ("contact", "mean"),
    [
        (lambda m: m.piecewise({0: 0, 100: 0.4, 365: 0, 465: 0.4}), 0.4 * 265 / 365),
        (lambda m: m.piecewise({0: 0, 100: 0.4, 365: 0, 465: 0.4, 730: 0}), 0.4 * 265 / 365),
        (lambda m: m.series(pd.Series([0.1, 0.5, 0.1], [0, 30, 365])), 0.3),
        (lambda m: m.series(pd.Series([0.1, 0.5] * 3, np.arange(6) * 182.5), kind="step"), 0.3),
        (lambda m: np.maximum(-np.cos(2 * np.pi * m.t / 365), 0), 1 / np.pi),
        (lambda m: np.sin(np.pi * m.t / 365) ** 2, 0.5),
        (lambda m: 0.3, 0.3),
    ],
)
def test_one_compartment_goes_by_its_mean_contacts(contact, mean):
    assert ep.periodic_r0(sis(contact), 365) == pytest.approx(mean / 0.1, rel=1e-8)


@pytest.mark.parametrize("cured", [0.4, 1])
def test_an_impulse_that_cures_the_infected(cured):
    model = sis()
    model.impulse({"I": (1 - cured) * model["I"], "S": model["S"] + cured * model["I"]}, every=7)
    expected = 0.3 / (0.1 - np.log(1 - cured) / 7) if cured < 1 else 0
    assert ep.periodic_r0(model, 7) == pytest.approx(expected, rel=1e-8)


def test_a_few_cases_grow_just_when_it_is_above_one():
    model = seis()
    model.impulse({"E": 0.5 * model["E"], "S": model["S"] + 0.5 * model["E"]}, every=73)
    critical = 0.06 / ep.periodic_r0(model, 365)
    for factor in (0.999, 1.001):
        seeded = model.with_values(beta=factor * critical, S=1, E=0, I=1e-12)
        earlier, later = ep.Problem(seeded, final_time=1200).simulate().evaluate("I", [740, 1105])
        assert (later > earlier) == (factor > 1)


def test_indices():
    model = seis()
    expected = elasticities(seis_r0, beta=0.06, a=0.8, sigma=1 / 30, gamma=1 / 25, T=365) | {"u": -0.25}
    assert ep.sensitivity_indices(model, period=model["T"], u=0.2).to_dict() == pytest.approx(expected, abs=2e-6)
    with pytest.warns(UserWarning, match="index of `T` is NaN"):
        assert ep.sensitivity_indices(model, period=365).dropna().index.tolist() == ["beta", "a", "sigma", "gamma", "u"]

    expected = elasticities(pulsed_r0, beta=1800, gamma=100, mu=0.02, p=0.5)
    assert ep.sensitivity_indices(pulsed("replacing"), period=2).to_dict() == pytest.approx(expected, abs=2e-6)


def test_the_index_of_an_amplitude_that_cannot_rise():
    indices = ep.sensitivity_indices(seis().with_values(a=1), period="T")
    assert indices["a"] == pytest.approx(elasticities(seis_r0, a=1)["a"], abs=1e-5)


def test_strains_give_the_larger_and_share_indices_at_a_tie():
    model = ep.Model()
    S, I = model.compartments(S=0.8, I=[0.1, 0.1])
    beta, gamma = model.parameters(beta=[0.3, 0.2], gamma=0.1)
    model.flow(S, I[0], beta[0] * (1 + np.cos(model.t / 50)) * S * I[0])
    model.flow(S, I[1], beta[1] * (1 - np.cos(model.t / 50)) * S * I[1])
    model.flow(I, [S, S], gamma * I)
    model.infected(I)
    assert ep.periodic_r0(model, 100 * np.pi) == pytest.approx(3)
    with pytest.warns(UserWarning, match=r"index of `beta\[0\]`, `beta\[1\]` is NaN"):
        indices = ep.sensitivity_indices(model.with_values(beta=0.3), period=100 * np.pi)
    assert indices["gamma"] == pytest.approx(-1, abs=1e-6)


def test_maps():
    r0s = ep.r0_map(pulsed(), {"p": [0, 0.3, 1], "beta": [0, 900, 1800]}, period=2)
    frame = r0s.to_frame()
    np.testing.assert_allclose(frame["R0"], pulsed_r0(beta=frame["beta"], p=frame["p"]), rtol=1e-8)
    assert "period" in repr(r0s)

    frame = ep.r0_map(seis(), {"T": [100, 365], "gamma": [0, 0.04]}, period="T").to_frame()
    np.testing.assert_allclose(frame["R0"], [np.inf, seis_r0(T=100), np.inf, seis_r0()], rtol=1e-8)
    with pytest.warns(UserWarning, match="not defined at 1 of 2 points. At T = 100: .* not have the period 365"):
        assert ep.r0_map(seis(), {"T": [100, 365]}, period=365).to_frame()["R0"].isna().tolist() == [True, False]


def test_a_map_over_the_date_of_a_season():
    def contact(model):
        (opens,) = model.parameters(opens=100)
        return model.piecewise({0: 0, opens: 0.4, 365: 0, opens + 365: 0.4})

    frame = ep.r0_map(sis(contact), {"opens": [50, 200]}, period=365).to_frame()
    np.testing.assert_allclose(frame["R0"], 4 * (365 - frame["opens"]) / 365, rtol=1e-8)


def test_a_control_that_is_named_period_keeps_the_keyword():
    model = sis(lambda model: model.control("period"))
    assert ep.sensitivity_indices(model, period=0.5).to_dict() == pytest.approx({"period": 1})
    assert ep.r0_map(model, {"S": [900]}, period=0.5).to_frame()["R0"].tolist() == pytest.approx([5])


def test_susceptibles_that_run_out_are_said():
    with pytest.warns(UserWarning, match="`S` empties for good. R0 is taken after that"):
        assert ep.periodic_r0(pulsed().with_values(mu=0), 2) == pytest.approx(0, abs=1e-8)


def changed(model, change):
    change(model)
    return model


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (seis(), 360, r"not have the period 360: `S` does not change at .* has the period 365\."),
        (seis(), 365.25, "not have the period"),
        (seis(), 182.5, "not have the period"),
        (pulsed(), 3, "impulse on `S` comes every 2"),
        (pulsed(), 1, "impulse on `S` comes every 2"),
        (pulsed(at=[1]), 2, "dates of the impulse on `S` do not repeat"),
        (pulsed(at=[1, 3, 5.5]), 2, "dates of the impulse"),
        (pulsed(at=[3, 5]), 2, "dates of the impulse"),
        (sis(lambda m: m.piecewise({0: 0.3, 100: 0.2})), 365, "written out for two periods"),
        (sis(lambda m: m.piecewise({0: 0.3, 100: 0.2, 365: 0.3})), 365, "not have the period"),
        (sis(lambda m: m.piecewise({0: 0.3, 100: 0.2, 365: 0.3, 465.1: 0.2})), 365, "not have the period"),
        (sis(lambda m: m.piecewise({0: 0.3, 3650: 0.2})), 365, "not have the period"),
        (sis(lambda m: m.series(pd.Series([0.1, 0.5, 0.2], [0, 30, 365]))), 365, "not have the period"),
        (sis(lambda m: m.series(pd.Series([0.1, 0.5, 0.1], [0, 30, 300]))), 365, "ends at t = 300"),
        (sis(lambda m: 0.3 * np.exp(-m.t / 1e6)), 365, "not have the period"),
        (sis(lambda m: 0.3 + np.maximum(m.t - 2000, 0)), 365, "not have the period"),
        (sis(lambda m: 0.3 * np.cos(m.t)), 2 * np.pi, "negative"),
        (sis(lambda m: np.cos(m.t) ** 2 * m.delayed(m["S"], 2)), np.pi, "chain of stages"),
        (changed(sis(), lambda m: m.impulse({"I": m["I"] + 1}, every=7)), 7, "no disease-free state"),
        (changed(seis(), lambda m: m.flow(None, "S", 1)), 365, "no periodic disease-free state.*`S`"),
        (changed(seis(), lambda m: m.flow(None, "S", 0.01 * m["S"])), 365, "no periodic disease-free state"),
        (changed(seis(), lambda m: m.infected("I")), 365, "passes through `E`"),
        (seis().with_values(gamma=0), 365, "infinite"),
        (seis().with_values(a=ep.Free(0, 1)), 365, "`a` is free"),
        (seis().with_values(I=ep.Free(0, 1)), 365, "`I` is free"),
        (seis(), 0, "must be positive"),
        (seis(), "S", "cannot depend on the state `S`"),
        (seis(), "year", "The period"),
        (sis(), -1, "must be positive"),
    ],
)
def test_refusals(model, period, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.periodic_r0(model, period)


@pytest.mark.parametrize("seed", [3, 4, 14])
def test_equivalent_ways_of_writing_a_seasonal_model_give_one_r0(seed):
    book = draw(seed)
    random = np.random.default_rng(seed)
    assert ep.periodic_r0(write(book, random, season=0.0), 365) == pytest.approx(book.r0(), rel=1e-7)
    usable = [arguments for arguments in ways(book).values() if arguments.get("eliminated") not in book.infected]
    first, *others = [ep.periodic_r0(write(book, random, season=0.7, **arguments), 365) for arguments in usable]
    np.testing.assert_allclose(others, first, rtol=1e-7)
