"""R0 and equilibria with other species, infected births, and values that are off."""

import numpy as np
import pytest
from threshold_cases import cycling, preyed_on, treated

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("by_flows", [True, False])
def test_a_predator_stays_in_the_disease_free_state(by_flows):
    model = preyed_on(by_flows)
    assert ep.r0(model) == pytest.approx(0.03 * 30 / (0.5 + 0.01 * 15), rel=1e-10)
    frame = ep.equilibria(model)
    expected = [[30, 0, 15], [60, 0, 0], [50 / 3, 13, 0]]
    np.testing.assert_allclose(frame[["S", "I", "P"]], expected, rtol=1e-9)
    assert frame["stable"].tolist() == [False, False, True]
    # R0 = beta m / e / (k + b e / m - d)
    assert ep.sensitivity_indices(model)["b"] == pytest.approx(-0.3 / 0.65)
    values = {"b": 9, "d": 0.15, "beta": 0.03, "k": 0.5, "e": 0.01, "m": 0.3}
    assert float(ep.r0_formula(model).subs(values)) == pytest.approx(0.9 / 0.65)


@pytest.mark.parametrize(
    ("values", "prey", "predators"), [({"P": 0}, 60, 0), ({"m": 0.7}, 60, 0), ({"P": 1e-15}, 30, 15)]
)
def test_the_predator_is_there_if_the_user_has_it_and_it_can_live(values, prey, predators):
    assert ep.r0(preyed_on().with_values(**values)) == pytest.approx(0.03 * prey / (0.5 + 0.01 * predators))


def test_a_predator_with_young():
    model = ep.Model()
    S, I, J, A = model.compartments(S=40, I=5, J=1, A=2)
    for flow in [(None, S, 10), (S, None, 0.2 * S), (S, I, 0.01 * S * I), (I, None, 0.4 * I), (J, A, J)]:
        model.flow(*flow)
    for flow in [(S, J, 0.02 * A * S), (I, J, 0.02 * A * I), (A, None, 0.5 * A)]:
        model.flow(*flow)
    model.infected(I)
    assert ep.r0(model) == pytest.approx(0.01 * 25 / (0.4 + 0.02 * 10))


def test_a_predator_that_catches_the_infection_from_its_prey():
    model = ep.Model()
    S, I, P, Q = model.compartments(S=40, I=5, P=3, Q=1)
    for flow in [(None, S, 10), (S, None, 0.2 * S), (S, I, 0.01 * S * I), (I, None, 0.4 * I), (S, P, 0.02 * P * S)]:
        model.flow(*flow)
    for flow in [(I, P, 0.02 * P * I), (P, None, 0.5 * P), (P, Q, 0.01 * P * I), (Q, None, Q)]:
        model.flow(*flow)
    model.infected(I, Q)
    assert ep.r0(model) == pytest.approx(0.01 * 25 / (0.4 + 0.02 * 10))
    assert ep.r0(model.with_values(P=0, Q=0)) == pytest.approx(0.01 * 50 / 0.4)


def test_prey_without_their_ill_predator_are_a_state_too():
    model = ep.Model()
    X, S, I = model.compartments(X=50, S=5, I=1)
    new, eaten = 0.1 * S * I, 0.02 * X * (S + I)
    model.equations(X=X * (1 - X / 100) - eaten, S=eaten / 2 - 0.3 * S - new, I=new - 0.5 * I)
    model.infected(I, new_infections={"I": new})
    assert ep.r0(model) == pytest.approx(7)
    assert {(30, 35), (100, 0)} <= set(ep.equilibria(model)[["X", "S"]].round(6).itertuples(index=False))


def rivals(S, I, X):
    """Two competitors, of which the more numerous drives out the other, but for a trickle of hosts."""
    model = ep.Model()
    S, I, X = model.compartments(S=S, I=I, X=X)
    model.equations(S=1e-3 + S * (1 - S - 2 * X) - 3 * S * I, I=3 * S * I - I, X=X * (1 - X - 2 * S))
    model.infected(I, new_infections={"I": 3 * S * I})
    return model


@pytest.mark.parametrize(("S", "X"), [(0.3, 0.28), (0.28, 0.3), (2, 1.8), (0.02, 0.1)])
def test_of_two_stable_states_it_is_the_one_that_a_simulation_reaches(S, X):
    model = rivals(S, 0, X)
    end = ep.Problem(model, final_time=200).simulate().to_frame(200)
    assert ep.r0(model) == pytest.approx(3 * end["S"].iloc[0], rel=1e-6)


def test_a_state_that_hangs_on_the_fate_of_the_infected_is_in_doubt():
    with pytest.warns(UserWarning, match="in doubt.* S = 1.001.* S = 0.001003"):
        assert ep.r0(rivals(0.2, 0.3, 0.35)) == pytest.approx(3.003, rel=1e-5)
    assert ep.r0(rivals(0.2, 0.3, 0.35), at={"S": 1}) == pytest.approx(3)


def test_a_cycle_without_infection_is_said():
    assert ep.r0(cycling(2.5)) == pytest.approx(0.01)
    with pytest.warns(UserWarning, match="does not settle"):
        assert ep.r0(cycling(4)) == pytest.approx(0.01)


@pytest.mark.parametrize("recovery", [0.3, 0])
def test_infected_births_are_new_infections_and_shedding_is_not(recovery):
    model = ep.Model()
    S, I, W = model.compartments(S=480, I=20, W=0)
    for flow in [(S, I, 1e-3 * S * W), (I, S, recovery * I), (None, W, 2 * I), (W, None, 4 * W)]:
        model.flow(*flow)
    for group in (S, I):
        model.flow(None, group, 0.02 * group)
        model.flow(group, None, 0.02 * group)
    model.infected(I, W)
    expected = (0.5 * 2 / 4 + 0.02) / (recovery + 0.02)
    assert ep.r0(model) == pytest.approx(expected)
    assert ep.effective_r(ep.Problem(model.with_values(S=500, I=0), final_time=1).simulate(), 0).iloc[
        0
    ] == pytest.approx(expected)


def test_a_control_is_at_its_off_value():
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.1)
    beta, gamma = model.parameters(beta=0.6, gamma=0.2)
    model.flow(S, I, model.control("contact", 0.1, beta, off=beta) * S * I)
    model.flow(I, S, gamma * I)
    model.infected(I)
    assert (ep.r0(model), ep.r0(model, contact=0.3)) == pytest.approx((3, 1.5))
    assert ep.equilibria(model)["I"].tolist() == pytest.approx([0, 2 / 3])
    assert ep.sensitivity_indices(model).to_dict() == pytest.approx({"beta": 1, "gamma": -1, "contact": 1})
    assert ep.r0_map(model, {"beta": [0.2, 0.8]}).to_frame()["R0"].tolist() == pytest.approx([1, 4])
    assert ep.bifurcation(model, "beta", (0.1, 1)).points["beta"].tolist() == pytest.approx([0.2])


def test_free_values_are_off_and_then_their_dates_do_not_matter():
    model = treated()
    start, cut = model.parameters(start=ep.Free(0, 50), cut=ep.Free(0.2, 2, off=0))
    model.flow("I", "R", model.piecewise({0: 0, start: cut, start + 30: 0}) * model["I"])
    assert ep.r0(model, at={"t": 10}) == pytest.approx(1 / 1.11)
    assert ep.r0(model, at={"t": 10}, cut=1, start=5) == pytest.approx(1 / 2.11)
    assert ep.r0(model, at={"t": 90}, cut=1) == pytest.approx(1 / 1.11)
    with pytest.raises(ep.ModelError, match="`start` is free"):
        ep.r0(model, at={"t": 10}, cut=1)
    with pytest.raises(ep.ModelError, match="cannot vary `start`"):
        ep.r0_map(model, {"start": [5, 20]}, at={"t": 10}, cut=1)
    run = ep.Problem(model.with_values(start=5, cut=1, S=1000, I=0), final_time=50).simulate()
    assert ep.effective_r(run, [0, 10, 40]).tolist() == pytest.approx([1 / 1.11, 1 / 2.11, 1 / 1.11])
