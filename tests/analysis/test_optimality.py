"""Derived optimality systems, against the papers' own and against solved problems."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy

import epiocp as ep


@cache
def system(name):
    return ep.optimality_system(ep.load(name))


def expression(text):
    """SymPy, with every name a plain symbol."""
    names = set(re.findall(r"[A-Za-z]\w*", text)) - {"Min", "Max"}
    return sympy.sympify(text, {name: sympy.Symbol(name) for name in names})


def equal(first, second):
    return sympy.simplify(first - expression(second)) == 0


def test_seiqrs_prints_its_adjoints_and_controls_correctly():
    printed = {
        "S": "(b + beta*I(t) + alpha1(t))*λ1(t) - beta*I(t)*λ2(t) - alpha1(t)*λ5(t)",
        "E": "(a + b + alpha2)*lambda_2 - a*lambda_3 - alpha2*lambda_5",
        "I": "-1 + beta*S*(lambda_1 - lambda_2) + (m + b + q + mu)*lambda_3 - q*lambda_4 - (mu + m)*lambda_5",
        "Q": "(b + theta)*lambda_Q - theta*lambda_R",
        "R": "-delta*lambda_S + (delta + b)*lambda_R",
        "alpha1": "min(max(0, (lambda_1 - lambda_5)/A*S), 1)",
        "q": "(lambda_3 - lambda_4)/D*I",
    }
    assert system("seiqrs").check(printed) == {}


def test_seqirs_prints_its_adjoints_and_controls_correctly():
    printed = {
        "S": "−C1 + [alpha*E + beta*I]*[λ1 − λ2] + u1*(λ1 − λ3) + u2*(λ1 − λ5) + mu*λ1",
        "E": "-C2 + alpha*S*[λ1 - λ2] + u1*(λ2 - λ3) + sigma*(λ2 - λ4) + mu*λ2",
        "Q": "delta*(λ3 - λ4) + r1*(λ3 - λ5) + mu*λ3",
        "I": "-C3 + beta*S*[λ1 - λ2] + r2*(λ4 - λ5) + (eta + mu)*λ4",
        "R": "-gamma*λ1 + (gamma + mu)*λ5",
        "u1": "max(min(1, (S*(λ1 - λ3) + E*(λ2 - λ3))/rho1), 0)",
    }
    assert system("seqirs").check(printed) == {}


def test_sqeiar_prints_its_adjoints_correctly_in_8():
    printed = {
        "S": "-A4 + lambda*[p1 - p2] + (beta*(1 - q)*I + beta*epsilon*E + beta*delta*A)*[p1 - p3]",
        "Q": "0",
        "E": "-A3 + beta*epsilon*S*[p1 - p3] + kappa*[p3 - p5] + p*kappa*[p5 - p4]",
        "I": "-A1 + beta*(1 - q)*S*[p1 - p3] + U*[p4 - p6] + alpha*[p4 - p6*f]",
        "A": "-A2 + eta*[p5 - p4] + z*eta*[p4 - p6] + beta*delta*S*[p1 - p3]",
        "R": 0,
    }
    assert system("sqeiar").check(printed, where={"lambda": "lam"}) == {}


def test_sqeiar_errata_in_17_and_18():
    printed = {
        "I": "-A1 + beta*(1 - q)*S*[p1 - p3] + alpha*[p4 - p6]*f + U*[p4 - p6]",
        "U": "I*[p4 - p6]/A4",
        "lam": "max(min(S*[p1 - p2]/A6, 1), 0)",
    }
    differences = system("sqeiar").check(printed)
    assert set(differences) == {"I", "U"}
    assert equal(differences["I"], "alpha*(f - 1)*lambda_I")
    assert equal(differences["U"], "I*(lambda_I - lambda_R)*(1/A4 - 1/A5)")
    assert set(system("sqeiar").check({"U": "max(min(I*[p4 - p6]/A4, 1), 0)"})) == {"U"}


def test_seir_unreported_errata_in_the_third_and_fourth_adjoints():
    printed = {
        "S": "(λ1 - λ2)*gamma/N*(1 - u)*(I + I_u)",
        "E": "(λ2 - λ3)*alpha",
        "I": "(λ1 - λ2)*gamma*S/N*(1 - u)*(λ3 - λ4)*beta1 + (λ3 - λ5)*beta2",
        "I_r": "-1 + λ4*(beta1 + beta2) - λ6*(eta + v)",
        "I_u": "(λ1 - λ2)*gamma*S/N*(1 - u) + theta*(λ5 - λ7)",
        "R_r": "1",
        "R_u": "0",
    }
    differences = system("seir_unreported").check(printed, where={"gamma": "g_1"})
    assert set(differences) == {"I", "I_r"}
    assert equal(differences["I_r"], "lambda_I_r*(beta1 + beta2 - eta - v)")


def test_an_adjoint_that_is_right_in_only_one_phase_is_flagged():
    assert set(system("seir_unreported").check({"S": "(λ1 - λ2)*gamma0/N*(1 - u)*(I + I_u)"})) == {"S"}


def test_seir_saturated_errata():
    printed = {
        "S": "-beta*I*λ1 - mu + beta*I*λ2 + λ4*u1",
        "E": "1 + omega*λ1*u2 - (mu + c + u2)*λ2",
        "I": "1 - beta*S*λ1 + beta*S*λ2 - (mu + d)*λ3 - r/(1 + gamma*I)^2*λ3 + r/(1 + gamma*I)^2*λ4",
        "R": "sigma*λ1 - (mu + sigma)*λ4",
        "u1": "(λ1 - λ4)*S/b1",
        "u2": "(-omega*λ1*E + λ2*E - (1 - omega)*λ4*R)/b2",
    }
    check = system("seir_saturated").check
    assert set(check(printed)) == {"S", "E", "I", "R", "u2"}
    assert equal(check(printed)["u2"], "(1 - omega)*lambda_R*(E - R)/b2")
    # With the sign put right, two have still lost terms.
    lost = check({name: f"-({printed[name]})" for name in "SEIR"})
    assert set(lost) == {"S", "E"}
    assert equal(lost["E"], "c*lambda_I + (1 - omega)*u2*lambda_R")


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"Z": "0"}, "`Z` is not a state"),
        ({"S": "bta*I"}, "did you mean `beta`"),
        ({"S": "beta I"}, r"`\*`"),
        ({"S": "open('x')"}, "not arithmetic"),
        ({"S": "exp(total(I))"}, "cannot take a total"),
        ({"S": None}, "must be text"),
        ("S", "needs dicts"),
    ],
)
def test_check_explains_bad_input(derived, message):
    with pytest.raises(ep.ModelError, match=message):
        system("seiqrs").check(derived)


def test_a_model_is_not_a_problem():
    with pytest.raises(ep.ModelError, match=r"needs an ep\.Problem"):
        ep.optimality_system(ep.load("seiqrs").model)


def test_end_and_jump_conditions():
    derived = system("sqeiar_impulsive_free_time")
    nu, after = derived.multipliers["eradication"], sympy.Symbol("lambda_E^+")
    assert derived.transversality == {"S": 0, "Q": 0, "E": nu, "I": nu, "A": nu, "R": 0}
    assert equal(derived.final_time_condition - derived.hamiltonian, "2*w*T")
    assert equal(derived.jumps[0]["E"] / after, "1 + theta2")
    assert system("sqeiar").final_time_condition is None


def sir(running, contacts=lambda model: 1, **options):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=1e9, I=1e6, R=0)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    u = model.control("u", upper=0.6)
    model.flow(S, I, (1 - u) * beta * contacts(model) * S * I / (S + I + R))
    model.flow(I, R, gamma * I)
    options = {name: value(S, I, u) if callable(value) else value for name, value in options.items()}
    return ep.Problem(model, running_cost=I + 5e8 * running(model, u), **{"final_time": 80} | options)


PROBLEMS = {
    "sqeiar_impulsive": lambda: ep.load("sqeiar_impulsive"),
    "seir_saturated": lambda: ep.load("seir_saturated"),
    "groups": lambda: ep.load("seir_age_groups"),
    "quartic": lambda: sir(lambda model, u: u**4, terminal_cost=lambda S, I, u: 1e-7 * I**2 - S),
    "discounted from 2017": lambda: sir(
        lambda model, u: np.exp(-0.01 * (model.t - 2017)) * model.piecewise({2017: 1, 2060: 3}) * u**2,
        lambda model: model.piecewise({2017: 1, 2030: 1 + np.sin(model.t) / 5}),
        start_time=2017,
        final_time=2097,
    ),
    "constrained": lambda: sir(
        lambda model, u: u**2,
        constraints=lambda S, I, u: {"spared": ep.at_end(S >= 4e8), "effort": ep.total(u * I) <= 6e8},
    ),
}


@pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS)
def test_the_system_holds_along_a_solution(build):
    problem = build()
    derived, solution = ep.optimality_system(problem), problem.solve(method="indirect")
    start, end = problem.start_time, solution.final_time

    def at(t, expressions):
        costates = solution.costates(t).iloc[0].add_prefix("lambda_")
        values = {"t": t, **solution.values, **solution.to_frame(t).iloc[0], **costates}
        values |= {derived.multipliers[name].name: price for name, price in solution.shadow_prices.items()}
        numbers = {sympy.Symbol(name): sympy.Float(value) for name, value in values.items()}
        return pd.Series({name: float(item.xreplace(numbers).doit()) for name, item in expressions.items()})

    size = solution.costates().abs().max(axis=None)
    for t in start + (end - start) * np.array([0.07, 0.33, 0.61]):
        slope = solution.costates([t - 1e-3, t + 1e-3]).diff().iloc[1] / 2e-3
        assert (at(t, derived.adjoints) - slope).abs().max() < 1e-3 * size
        controls = solution.to_frame(t).iloc[0][list(derived.control_laws)]
        assert (at(t, derived.control_laws) - controls).abs().max() < 1e-3 * controls.max() + 1e-6
    assert (at(end, derived.transversality) - solution.costates(end).iloc[0]).abs().max() < 1e-6 * size


def test_a_linear_control_has_a_switching_function():
    derived = ep.optimality_system(sir(lambda model, u: u))
    switching = "5e8 - beta*S*I*(lambda_I - lambda_S)/(S + I + R)"
    assert equal(derived.switching_functions["u"], switching)
    assert derived.check({"u": switching}) == {}
    assert r"\sigma_{u} > 0" in derived.latex()


def test_a_control_with_no_closed_form_has_an_equation():
    law = ep.optimality_system(sir(lambda model, u: u**2 + u**4)).control_laws["u"]
    assert equal(law.lhs - law.rhs, "5e8*(2*u + 4*u**3) - beta*S*I*(lambda_I - lambda_S)/(S + I + R)")


def test_groups_are_checked_by_index():
    check = system("seir_age_groups").check
    assert check({"E[3]": "sigma*(lambda_E[3] - lambda_I[3])"}) == {}
    assert set(check({"E[3]": "sigma*(lambda_E[3] - lambda_I[4])"})) == {"E[3]"}


def test_a_series_is_a_named_function_of_time():
    mobility = pd.Series([1, 0.5], [0, 80], name=r"mobility \input{%}")
    derived = ep.optimality_system(sir(lambda model, u: u**2, lambda model: model.series(mobility)))
    text = "beta*mobility_input(t)*(1 - u)*S*I*(lambda_I - lambda_S)/(S + I + R)^2"
    assert derived.check({"R": text}) == {}
    assert r"\input" not in derived.latex()
    assert "%" not in derived.latex()


def test_sqeiar_reads_as_in_its_paper():
    latex = system("sqeiar_impulsive_free_time").latex()
    for line in (
        r"\dot\lambda_{Q} &= 0",
        r"U^{*} &= \min\left\{1,\, \max\left\{0,\, \frac{I (\lambda_{I} - \lambda_{R})}{A_{5}}\right\}\right\}",
        r"\lambda_{S}^{-} &= (1 + \theta_{1}) \lambda_{S}^{+}",
        r"H(T) &= -2 w T",
    ):
        assert line in latex


@pytest.mark.parametrize("name", ep.catalog().index)
def test_latex_is_well_formed(name):
    for latex in (system(name).latex(), system(name)._repr_latex_()):
        assert latex.isascii()
        assert re.findall(r"\\begin(\{.*?\})", latex).count("{align*}") == latex.count(r"\end{align*}")
        for line in re.sub(r"\\begin\{cases\}.*?\\end\{cases\}", "", latex).split("\\\\"):
            assert line.count("{") - line.count(r"\biggl\{") == line.count("}") - line.count(r"\biggr\}")
            assert line.count(r"\left") == line.count(r"\right")
