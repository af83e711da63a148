"""R0, equilibria and stability with delays, against closed forms and the characteristic equation."""

import numpy as np
import pytest
import sympy
from delay_cases import gkm_unconstrained, sir_incubation_millions, sirs_fixed_immunity, two_awkward_lags
from scipy.optimize import fsolve
from scipy.special import lambertw

import epiocp as ep
from epiocp.analysis.autonomous._characteristic_roots import characteristic_roots
from epiocp.analysis.autonomous._conservation import ConservationLaws
from epiocp.analysis.autonomous._freeze import freeze
from epiocp.modeling.models._model import model_data


@pytest.mark.parametrize(("rate", "lag"), [(-1, 1), (-1, 1.6), (-3, 20), (0.5, 1e-3)])
def test_the_leading_root_of_one_equation_is_lamberts(rate, lag):
    found = characteristic_roots(np.array([[[0.0]], [[rate]]]), np.array([0, lag]), np.zeros((0, 1)))
    assert np.sort_complex(found)[-1] == pytest.approx(lambertw(rate * lag) / lag, rel=1e-9)


def test_immunity_of_fixed_length():
    model = sirs_fixed_immunity()
    assert ep.r0(model) == pytest.approx(0.5 / 0.2001, rel=1e-12)
    found = ep.equilibria(model)
    assert found["stable"].tolist() == [False, True]
    assert found.iloc[1, :2].tolist() == pytest.approx([0.4002, 0.1200559807867797], rel=1e-9)
    assert ep.equilibria(model.with_values(tau=32))["stable"].tolist() == [False, False]
    system = freeze(model_data(model), controls={}, at=None, subject="")
    rates = system.spectrum(found.iloc[1, :2].to_numpy(float), ConservationLaws.none(states=2))
    assert rates[:2] == pytest.approx([-1e-4, -0.018750684396806633 + 0.16807520752434726j], rel=1e-8)


@pytest.mark.parametrize("lower", [0, 5])
def test_its_hopf_point(lower):
    diagram = ep.bifurcation(sirs_fixed_immunity(), "tau", (lower, 45))
    assert diagram.points["type"].tolist() == ["hopf"]
    assert diagram.points.loc[0, ["tau", "period"]].tolist() == pytest.approx([31.2032566373, 51.58440206], rel=1e-8)
    endemic = diagram.to_frame().query("kind == 'endemic'")
    assert (endemic["stable"] == (endemic["tau"] < 31.2032)).all()


def test_one_lag_reached_in_two_ways_that_differ_by_rounding():
    model = ep.Model()
    S, I, R = model.compartments(S=0.99, I=0.01, R=0)
    model.flow(S, I, 0.5 * S * I)
    model.flow(I, R, 0.1 * I)
    model.flow(R, S, model.delayed(0.05 * I, 0.3, 0) + model.delayed(model.delayed(0.05 * I, 0.1, 0), 0.2, 0))
    model.infected(I)
    assert ep.r0(model) == pytest.approx(5)


def closed_sirs(R=0.0, counted=True):
    model = ep.Model()
    S, I = model.compartments(S=0.99 - R, I=0.01)
    R = model.compartments(R=R)[0] if counted else None
    beta, gamma, tau = model.parameters(beta=0.5, gamma=0.2, tau=20)
    model.flow(S, I, beta * S * I)
    model.flow(I, R, gamma * I)
    model.flow(R, S, gamma * model.delayed(I, tau, 0))
    model.infected(I)
    return model


def test_a_closed_population_counts_those_who_wait():
    """R = gamma tau I. Apart from its root at 0, z² + beta I (z + gamma (1 - exp(-z tau))) = 0."""
    model = closed_sirs()
    found = ep.equilibria(model)
    assert found.iloc[1, :3].tolist() == pytest.approx([0.4, 0.12, 0.48])
    assert found["stable"].tolist() == [False, True]
    late = ep.Problem(model, final_time=1500).simulate().to_frame(1500)
    assert late.iloc[0].tolist() == pytest.approx([0.4, 0.12, 0.48], rel=1e-6)

    def equation(unknowns):
        z, tau = 1j * unknowns[0], unknowns[1]
        value = z**2 + 0.5 * 0.6 / (1 + 0.2 * tau) * (z + 0.2 * (1 - np.exp(-z * tau)))
        return [value.real, value.imag]

    points = ep.bifurcation(model, "tau", (0, 45)).points
    assert points["tau"].tolist() == pytest.approx(fsolve(equation, [0.12, 31], xtol=1e-12)[1:], rel=1e-7)
    points = ep.bifurcation(model, "beta", (0.1, 0.4)).points
    assert (points["type"].tolist(), points["beta"].tolist()) == (["transcritical"], pytest.approx([0.2], rel=1e-7))


def test_what_the_history_leaves_open_is_said():
    with pytest.warns(UserWarning, match="`R` starts at 0.3, but the history of its delay takes 0 out"):
        ep.equilibria(closed_sirs(R=0.3))
    with pytest.raises(ep.ModelError, match=r"total of `S`, `I`.*waiting in a delay"):
        ep.equilibria(closed_sirs(counted=False))
    assert ep.r0(closed_sirs(counted=False)) == pytest.approx(2.5)


def test_a_hazard_that_never_rests_is_named():
    with pytest.warns(UserWarning) as caught:
        ep.equilibria(ep.load("late_vaccine").model)
    assert any("`H` acts only by its change over a lag" in str(item.message) for item in caught)


def incubation(mu, infected="EI", early=0.0, apart=False):
    model = ep.Model()
    S, E, I = model.compartments(S=0.99, E=0, I=0.01)
    beta, gamma, mu, tau = model.parameters(beta=0.6, gamma=0.2, mu=mu, tau=5)
    force = beta * (I + early * E) if early else beta * I
    ripe = model.delayed(force, tau, 0) * model.delayed(S, tau) if apart else model.delayed(force * S, tau, 0)
    model.flow(S, E, force * S)
    model.flow(E, I, np.exp(-mu * tau) * ripe)
    model.equations(S=mu * (1 - S), E=-mu * E, I=-(gamma + mu) * I)
    model.infected(*infected)
    return model


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("mu", [0, 0.01])
@pytest.mark.parametrize(("infected", "early"), [("EI", 0), ("I", 0), ("EI", 0.3)])
def test_r0_with_a_fixed_incubation(mu, infected, early, apart):
    survive, stay = np.exp(-5 * mu), -np.expm1(-5 * mu) / mu if mu else 5
    exact = 0.6 * (survive / (0.2 + mu) + early * stay)
    assert ep.r0(incubation(mu, infected, early, apart)) == pytest.approx(exact, rel=1e-10)


def test_the_formula_the_indices_and_the_map_have_the_lag_in_them():
    model = incubation(0.01)
    beta, gamma, mu, tau = sympy.symbols("beta gamma mu tau")
    assert sympy.simplify(ep.r0_formula(model) - beta * sympy.exp(-mu * tau) / (gamma + mu)) == 0
    assert ep.sensitivity_indices(model)[["beta", "tau"]].tolist() == pytest.approx([1, -0.05])
    frame = ep.r0_map(model.with_values(mu=0), {"mu": [0, 0.02], "tau": [0, 3, 9]}).to_frame()
    exact = 0.6 * np.exp(-frame["mu"] * frame["tau"]) / (0.2 + frame["mu"])
    assert frame["R0"].to_numpy() == pytest.approx(exact.to_numpy())
    with pytest.raises(ep.ModelError, match="tau = -1 a lag is negative"):
        ep.bifurcation(model, "tau", (-1, 5))


def test_two_stages_of_fixed_length():
    model = ep.Model()
    S, E, I, R = model.compartments(S=0.99, E=0, I=0.01, R=0)
    (share,) = model.parameters(share=0.75)
    ripe = model.delayed(0.4 * S * I, 3, 0)
    model.equations(S=-0.4 * S * I, E=0.4 * S * I - ripe, I=share * (ripe - model.delayed(ripe, 7, 0)))
    model.equations(R=(1 - share) * ripe + share * model.delayed(ripe, 7, 0))
    model.infected(E, I, new_infections={"E": 0.4 * S * I})
    assert ep.r0(model) == pytest.approx(0.4 * 0.75 * 7)


def test_the_effective_number_follows_the_susceptibles():
    run = sir_incubation_millions().simulate(u=0.2)
    t = [0, 30, 90]
    assert ep.effective_r(run, t).tolist() == pytest.approx((0.8 * 3e-7 * run.evaluate("S", t)).tolist())


def test_hosts_that_a_delay_sets_swinging():
    """Hutchinson's equation loses its stability at r tau = pi/2."""
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.01)
    (tau,) = model.parameters(tau=1)
    model.flow(S, I, 0.1 * S * I)
    model.equations(S=S * (1 - model.delayed(S, tau)), I=-0.2 * I)
    model.infected(I)
    assert ep.r0(model) == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="does not settle"):
        ep.r0(model.with_values(tau=2))
    with pytest.warns(UserWarning, match="does not settle"):
        assert ep.bifurcation(model, "tau", (1, 2)).points["tau"].tolist() == pytest.approx([np.pi / 2], rel=1e-8)


def test_the_optimality_system_has_its_advanced_terms():
    system = ep.optimality_system(sir_incubation_millions())
    now, later = "(lambda_S - lambda_E)", "chi*(lambda_E(t + tau) - lambda_I(t + 5))"
    right = {
        "S": f"(1 - u)*beta*I/1e7*({now} + {later})",
        "I": f"-1 + (1 - u)*beta*S/1e7*({now} + {later}) + gamma*(lambda_I - lambda_R)",
        "u": f"min(0.7, max(0, -beta*S*I/1e7*({now} + {later})/(2*w)))",
    }
    assert system.check(right) == {}
    for slip in (("chi*", ""), ("t + tau", "t - tau"), ("chi", "chi(0, T)")):
        assert list(system.check({name: text.replace(*slip) for name, text in right.items()})) == ["S", "I", "u"]
    assert r"\chi_{[0, T - \tau]}" in system.latex()
    assert r"\lambda_{I}(t + \tau)" in system.latex()


def test_several_lags_have_an_indicator_each():
    """Its conditions are those of Goellmann, Kern and Maurer's theorem, written out."""
    right = {"x": "-2*x - chi(0, T - 1)*lambda_x(t + 1)*u(t - 1)", "u": "-chi_2*lambda_x(t + 2)*x(t + 1)/2"}
    assert ep.optimality_system(gkm_unconstrained()).check(right) == {}
    system = ep.optimality_system(two_awkward_lags())
    assert system.check({"v": "chi(86.3)*S(t + 13.7)*lambda_S(t + 13.7)/(2*wv)"}) == {}
    assert "S(t + 13.7)" in repr(system)


def test_inputs_are_shifted_with_their_terms():
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u", None, None)
    model.equations(x=model.piecewise({0: 1, 4: 2}) * model.t * model.delayed(u * model.piecewise({0: 3, 2: 5}), 1))
    system = ep.optimality_system(ep.Problem(model, running_cost=x + u**2, final_time=6))
    law = system.control_laws["u"].subs({"chi": 1}).subs(sympy.Symbol("lambda_x(t + 1)"), -2)
    assert [law.subs("t", t) for t in (1, 2.5, 3.5)] == pytest.approx([2 * 3, 3.5 * 5, 2 * 4.5 * 5])
