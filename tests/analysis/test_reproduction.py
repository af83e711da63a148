import numpy as np
import pandas as pd
import pytest
import sympy

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")
START = {"t": 0}


def sir(size=1000.0, incidence=lambda beta, S, I, R: beta * S * I / (S + I + R)):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=0.7 * size, I=0.1 * size, R=0.2 * size)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    model.flow(S, I, (1 - model.control("u")) * incidence(beta, S, I, R))
    model.flow(I, R, gamma * I)
    model.infected(I)
    return model


def value(formula, model, **controls):
    values = ep.Problem(model, final_time=1).simulate().values | controls
    return float(formula.subs({symbol: values.get(symbol.name, 0) for symbol in formula.free_symbols}))


def same(formula, text):
    names = {symbol.name: symbol for symbol in formula.free_symbols}
    return sympy.simplify(formula - sympy.sympify(text, locals=names)) == 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("seiqrs", 1.3157895),
        ("seir_unreported", 1.7196610),
        ("seqirs", 3.1485376),
        ("seir_saturated", 0.003845584),
        ("sqeiar", 4.6366667),
        ("sqeiar_free_time", 4.6366667),
        ("seir_age_groups", 2.5),
    ],
)
def test_catalogue(name, expected):
    model = ep.load(name).model
    assert ep.r0(model, at=START) == pytest.approx(expected, rel=2e-7)
    off = {"u1": 0} if name == "seqirs" else {}
    assert value(ep.r0_formula(model, at=START, **off), model) == pytest.approx(expected, rel=2e-7)


def test_the_other_values_of_the_unreported_cases_model():
    model = ep.load("seir_unreported").model
    other = model.with_values(S=8000, N=8202, theta=0.0714, eta=0.823, beta1=0.418, beta2=0.415, mu=0.127)
    assert ep.r0(other, at=START) == pytest.approx(1.5538316, rel=1e-7)


def test_published_formulas():
    formula = ep.r0_formula(ep.load("seir_saturated").model)
    assert same(formula, "beta*Lambda*(mu+sigma)*c / (mu*(mu+u1+sigma)*(mu+u2+c)*(mu+d+r))")
    assert same(ep.r0_formula(ep.load("seiqrs").model, alpha1=0, alpha2=0, mu=0), "a*beta/((a+b)*(q+m+b))")
    formula = ep.r0_formula(ep.load("seir_unreported").model, at=START, u=0).subs("N", 200_202)
    assert same(formula, "gamma0*(theta+beta2)/(theta*(beta1+beta2))")


def test_published_indices():
    indices = ep.sensitivity_indices(ep.load("seir_saturated").model)
    expected = {"Lambda": 1, "beta": 1, "c": 0.8664921, "r": -0.9221385, "d": -0.0046654, "mu": -1.9396883}
    assert isinstance(indices, pd.Series)
    assert indices[indices != 0].to_dict() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "controls"),
    [
        ("seir_saturated", {"u1": 0.1, "u2": 0.3}),
        ("seiqrs", {"alpha1": 0.1, "alpha2": 0.2, "mu": 0.3, "q": 0.02}),
        ("seqirs", {"u2": 0.2}),
        ("sqeiar", {"U": 0.4}),
    ],
)
def test_indices_under_control_match_differences(name, controls):
    problem = ep.load(name)
    values, indices = problem.simulate().values | controls, ep.sensitivity_indices(problem.model, **controls)
    for key in indices.index.intersection(list(values)):
        up, down = (ep.r0(problem.model.with_values(**controls | {key: values[key] * k})) for k in (1.0001, 0.9999))
        assert indices[key] == pytest.approx((up - down) / (up + down) / 1e-4, abs=1e-6), key


def test_the_bar_chart():
    indices = ep.sensitivity_indices(sir(), u=0.2)
    (axes,) = indices.sort_values().plot().axes
    bars = {label.get_text(): bar.get_width() for label, bar in zip(axes.get_yticklabels(), axes.patches, strict=True)}
    assert bars == pytest.approx({"β": 1, "γ": -1, "u": -0.25})


@pytest.mark.parametrize("size", [1e-6, 1, 763, 1.4e9])
def test_everybody_is_susceptible_at_any_size(size):
    assert ep.r0(sir(size), u=0.25) == pytest.approx(1.5, rel=1e-12)
    mass_action = sir(size, lambda beta, S, I, R: beta / size * S * np.maximum(I, 0))
    assert ep.r0(mass_action) == pytest.approx(2, rel=1e-12)
    assert value(ep.r0_formula(mass_action), mass_action) == pytest.approx(2)
    assert ep.r0(mass_action, at={"S": size / 4}) == pytest.approx(0.5, rel=1e-12)


def test_at_must_place_everybody_when_rates_go_by_shares():
    assert ep.r0(sir(), at={"S": 250, "R": 750}) == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="`R` is still 0"):
        ep.r0(sir(), at={"S": 250})


def test_a_population_that_is_a_parameter():
    model = ep.Model()
    beta, gamma, omega, N, I0 = model.parameters(beta=1e-9, gamma=0.2, omega=0.01, N=1.4e9, I0=10)
    S, I, R = model.compartments(S=N - I0, I=I0, R=0)
    v = model.control("v")
    for flow in [(S, I, beta * S * I), (I, R, gamma * I), (R, S, omega * R), (S, R, v * S)]:
        model.flow(*flow)
    model.infected(I)
    assert same(ep.r0_formula(model), "beta*N*omega/(gamma*(omega+v))")
    assert ep.r0(model, v=0.03) == pytest.approx(7 / 4, rel=1e-12)
    expected = {"beta": 1, "gamma": -1, "omega": 0.75, "N": 1, "I0": 0, "v": -0.75}
    assert ep.sensitivity_indices(model, v=0.03).to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("by_flows", [True, False])
@pytest.mark.parametrize("groups", [2, 5])
def test_groups_keep_their_own_people(by_flows, groups):
    random = np.random.default_rng(groups)
    contacts, (s, i, r) = random.uniform(0, 1e-6, (groups, groups)), random.uniform(1e3, 1e6, (3, groups))
    rates = random.uniform(0.1, 1, groups)
    model = ep.Model()
    S, I, R = model.compartments(S=s, I=i, R=r)
    C, gamma = model.parameters(C=contacts, gamma=rates)
    new = S * (C @ I)
    if by_flows:
        model.flow(S, I, new)
        model.flow(I, R, gamma * I)
    else:
        model.equations(S=-new, I=new - gamma * I, R=gamma * I)
    model.infected(I, new_infections=None if by_flows else {"I": new})
    expected = np.abs(np.linalg.eigvals((s + i + r)[:, None] * contacts / rates)).max()
    assert ep.r0(model) == pytest.approx(expected, rel=1e-12)
    assert ep.sensitivity_indices(model).filter(like="C[").sum() == pytest.approx(1)
    if groups == 2:
        assert value(ep.r0_formula(model), model) == pytest.approx(expected)
    else:
        with pytest.raises(ep.ModelError, match="polynomial of degree 5"):
            ep.r0_formula(model)


def test_hosts_and_vectors():
    model = ep.Model()
    S, I, R, X, Y = model.compartments(S=900, I=50, R=50, X=10, Y=5)
    a, b, gamma, g, K = model.parameters(a=0.3, b=0.2, gamma=0.1, g=0.125, K=8000)
    model.flow(S, I, a * S * Y / (S + I + R))
    model.flow(I, R, gamma * I)
    model.flow(X, Y, b * X * I / (S + I + R))
    model.flow(None, X, 2 * g * (X + Y) * (1 - (X + Y) / K))  # logistic, so none at all is a state of rest too
    model.flow(X, None, g * X)
    model.flow(Y, None, g * Y)
    model.infected(I, Y)
    expected = np.sqrt(0.3 * 0.2 * 4 / (0.1 * 0.125))
    assert ep.r0(model) == pytest.approx(expected, rel=1e-12)
    assert value(ep.r0_formula(model), model) == pytest.approx(expected)
    assert ep.sensitivity_indices(model)["K"] == pytest.approx(0.5)


def test_a_group_that_starts_empty():
    model = ep.Model()
    S, I, R = model.compartments(S=[100, 0], I=[1, 0], R=[0, 0])
    model.flow(S, I, np.array([0.1, 0.55]) * S * I / (S + I + R))
    model.flow(I, R, 0.1 * I)
    model.flow(None, S[0], 10)
    for young, old in (S, I, R):
        model.flow(young, old, 0.02 * young)
        model.flow(old, None, 0.01 * old)
    model.infected(I)
    assert ep.r0(model) == pytest.approx(5)
    np.testing.assert_allclose(ep.equilibria(model)[["S[0]", "S[1]"]].iloc[0], [500, 1000])


@pytest.mark.filterwarnings("error")
def test_a_leaky_vaccine_that_nobody_has_had():
    model = ep.Model()
    S, V, I, R = model.compartments(S=1 - 223 / 6e7, V=0, I=200 / 6e7, R=23 / 6e7)
    beta, gamma = model.parameters(beta=0.5, gamma=0.2)
    model.flow(S, I, beta * S * I)
    model.flow(V, I, 0.2 * beta * V * I)
    model.flow(S, V, model.control("v") * S)
    model.flow(I, R, gamma * I)
    model.infected(I)
    assert ep.r0(model) == pytest.approx(2.5)
    assert ep.r0(model, at={"S": 0.5, "V": 0.5}) == pytest.approx(1.5)
    assert str(ep.r0_formula(model)) == "beta/gamma"


def test_reservoirs_and_counters_are_not_people():
    model = ep.Model()
    S, I, R, B, C = model.compartments(S=900, I=60, R=40, B=1e6, C=100)
    beta, gamma, xi, delta = model.parameters(beta=1e-3, gamma=0.2, xi=0.1, delta=0.25)
    model.equations(S=-beta * S * B, I=beta * S * B - gamma * I, R=gamma * I, B=xi * I - delta * B, C=beta * S * B)
    model.infected(I, B, new_infections={"I": beta * S * B})
    assert ep.r0(model) == pytest.approx(2, rel=1e-12)


def test_those_who_can_be_reinfected_are_not_the_susceptible():
    model = sir()
    model.flow("R", "I", 0.1 * model["R"] * model["I"] / 1000)
    assert ep.r0(model) == pytest.approx(2)


def test_two_strains_give_the_larger():
    model = sir()
    (J,), (other,) = model.compartments(J=0), model.parameters(other=3e-4)
    model.flow("S", J, other * model["S"] * J)
    model.flow(J, "R", 0.1 * J)
    model.infected("I", J)
    assert ep.r0(model) == pytest.approx(3)
    assert value(ep.r0_formula(model), model.with_values(other=1e-4)) == pytest.approx(2)
    with pytest.raises(ep.ModelError, match="tie"):
        ep.sensitivity_indices(model.with_values(other=2e-4))


def test_what_is_left_out_is_said():
    with pytest.warns(UserWarning, match="change with time"):
        ep.r0(ep.load("seir_unreported").model)
    assert ep.r0(ep.load("seir_unreported").model, at={"t": 20}) == pytest.approx(1.719661 * np.exp(-0.42 * 6))
    with pytest.warns(UserWarning, match="impulses on `S`"):
        ep.r0(ep.load("sqeiar_impulsive").model)
    with pytest.warns(UserWarning, match="`S` empties for good"):
        assert ep.r0(ep.load("sqeiar").model, lam=0.5) == pytest.approx(4.6366667)
    with pytest.warns(UserWarning, match="while `u1` is on"):
        assert "u1" not in str(ep.r0_formula(ep.load("seqirs").model))


def test_free_values_matter_only_where_they_are_used():
    model = sir()
    model.parameters(cap=ep.Free(0, 1))
    assert ep.r0(model) == pytest.approx(2)
    assert ep.r0(ep.load("seiqrs").model.with_values(I=ep.Free(0, 1))) == pytest.approx(1.3157895)
    for name in ("beta", "I"):
        with pytest.raises(ep.ModelError, match=f"`{name}` is free"):
            ep.r0(model.with_values(**{name: ep.Free(0, 1)}))


def changed(*flow):
    model = sir()
    model.flow(*flow[:2], flow[2](model))
    return model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ep.r0(ep.load("seqirs").model, u1=0.2), "no disease-free state with u1 = 0.2"),
        (lambda: ep.r0(changed(None, "I", lambda m: 1)), "no disease-free state"),
        (lambda: ep.r0(changed(None, "S", lambda m: 1)), "`S` never comes to rest"),
        (lambda: ep.r0(changed(None, "S", lambda m: 1), at={"S": 1}), "must give `R` too"),
        (lambda: ep.r0(changed("R", "I", lambda m: 0.1 * m["R"])), "passes through `R`"),
        (lambda: ep.r0(sir().with_values(gamma=0)), "infinite"),
        (lambda: ep.r0(sir(1, lambda beta, S, I, R: beta * S * I**0.9)), "no finite slope"),
        (lambda: ep.r0(ep.load("seiqrs")), r"Pass its `\.model`"),
        (lambda: ep.r0(sir(), u=2), "outside its bounds"),
        (lambda: ep.r0(sir(), beta=2), "with_values"),
        (lambda: ep.r0(sir(), at={"I": 1}), "disease-free"),
        (lambda: ep.r0(sir(), at={"s": 1}), "did you mean `S`"),
        (lambda: ep.sensitivity_indices(sir(), u=1), "R0 is 0"),
        (lambda: ep.effective_r(sir()), "simulate"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ep.ModelError, match=message):
        call()


def test_the_infected_must_be_declared():
    model = ep.Model()
    (I,) = model.compartments(I=1)
    model.equations(I=-I)
    for call in (ep.r0, ep.r0_formula, ep.sensitivity_indices, ep.equilibria):
        with pytest.raises(ep.ModelError, match="no infected compartments"):
            call(model)
    model.infected(I)
    with pytest.raises(ep.ModelError, match="new_infections"):
        ep.r0(model)


@pytest.mark.parametrize(
    "incidence",
    [
        lambda beta, S, I, R: beta * S * I / (S + I + R),
        lambda beta, S, I, R: beta * (1000 - I - R) * I / 1000,
        lambda beta, S, I, R: S * (1 - np.exp(-beta * I / 1000)),
        lambda beta, S, I, R: beta * S * np.minimum(I, 50) / 1000,
    ],
)
def test_effective_r_of_an_sir_model_is_infections_over_recoveries(incidence):
    model = sir(1000, incidence)
    run = ep.Problem(model, final_time=60).simulate(u=lambda t: t / 100)
    expected = run.evaluate((1 - model["u"]) * incidence(0.5, model["S"], model["I"], model["R"]) / (0.25 * model["I"]))
    np.testing.assert_allclose(ep.effective_r(run), expected, rtol=1e-7)


def test_effective_r_of_the_papers():
    assert ep.effective_r(ep.load("sqeiar").simulate()).iloc[0] == pytest.approx(3.7093333)
    run = ep.load("seir_unreported").simulate()
    S = run.to_frame([0, 10, 14, 20])["S"]
    expected = 1.7196610 * np.exp(-0.42 * np.maximum(S.index - 14, 0)) * S / 200_202
    np.testing.assert_allclose(ep.effective_r(run, S.index), expected, rtol=1e-7)
    assert ep.effective_r(ep.load("seir_age_groups").simulate(), 0).iloc[0] == pytest.approx(2.4975)
