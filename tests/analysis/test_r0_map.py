import numpy as np
import pandas as pd
import pytest
from threshold_cases import preyed_on, treated, waning

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def test_a_grid_follows_the_formula_also_where_the_population_closes():
    grid = {"beta": np.linspace(0, 3e-3, 31), "mu": np.linspace(0, 0.1, 21), "u": [0, 0.4, 1]}
    frame = ep.r0_map(treated(), grid).to_frame()
    assert list(frame) == ["beta", "mu", "u", "R0"] and frame["u"][:3].tolist() == [0, 0.4, 1]
    np.testing.assert_allclose(frame["R0"], (1 - frame.u) * frame.beta * 1000 / (1.1 + frame.mu), rtol=1e-11)


def test_a_predator_dies_out_across_the_map():
    frame = ep.r0_map(preyed_on(), {"m": np.linspace(0.11, 1, 30), "b": np.linspace(1, 20, 23)}).to_frame()
    prey = np.minimum(frame.m / 0.01, frame.b / 0.15)
    np.testing.assert_allclose(frame["R0"], 0.03 * prey / (0.5 + frame.b / prey - 0.15), rtol=1e-9)


@pytest.mark.parametrize("name", ["seiqrs", "seir_saturated", "sqeiar", "seir_age_groups"])
def test_draws_of_every_value_agree_with_single_calls(name):
    problem = ep.load(name)
    values = pd.Series(problem.simulate().values).drop(problem._definition.states[4:], errors="ignore").iloc[-12:]
    draws = pd.DataFrame(
        np.random.default_rng(0).uniform(0.7, 1, (3, len(values))) * values.to_numpy(), [7, 3, 5], values.index
    )
    expected = {label: ep.r0(problem.model.with_values(**row)) for label, row in draws.iterrows()}
    assert ep.r0_map(problem.model, draws).to_frame()["R0"].to_dict() == pytest.approx(expected, rel=1e-10)


def test_a_group_takes_one_number_or_one_for_each_member():
    model = ep.Model()
    S, I = model.compartments(S=[100, 300], I=[1, 0])
    (R0,) = model.parameters(R0=[1, 1])
    model.flow(S, I, R0 * S * I.sum() / (S + I).sum())
    model.flow(I, S, I)
    model.infected(I)
    assert ep.r0_map(model, {"R0": [2, 3]}).to_frame().to_dict("list") == {
        "R0 (value)": [2, 3],
        "R0": pytest.approx([2, 3]),
    }
    assert ep.r0_map(model, {"R0": [[401, 0]], "S[1]": [300, 701]}).to_frame()["R0"].tolist() == pytest.approx(
        [101, 50.5]
    )
    assert ep.r0_map(model, {"R0[0]": [3]}, at={"S": [1, 1]}).to_frame()["R0"][0] == pytest.approx(2)


def test_a_point_without_r0_is_marked_and_explained():
    with pytest.warns(UserWarning, match="not defined at 2 of 3 points. At u1 = 0.1: .*no disease-free state"):
        frame = ep.r0_map(ep.load("seqirs").model, {"u1": [0, 0.1, 0.2]}).to_frame()
    np.testing.assert_allclose(frame["R0"], [3.1485376, np.nan, np.nan], rtol=1e-7)
    assert ep.r0_map(waning(), {"gamma": [0, 1]}).to_frame()["R0"].tolist() == [np.inf, pytest.approx(3)]
    with pytest.raises(ep.ModelError, match="no disease-free state"):
        ep.r0_map(ep.load("seqirs").model, {"u1": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"bta": [1]}, "did you mean `beta`"),
        ({"beta": [1, np.nan]}, "`beta` .* finite"),
        ({"beta": ["1"]}, "must be a number"),
        ({"beta": []}, "no values"),
        ({"beta": 1}, "list of values"),
        ({"u": [0, 2]}, "At u = 2 .* above its bound, 1"),
        ({"S": [1, -1]}, "`S` would start at -1"),
        ({"u.upper": [1]}, "vary `u`"),
        ({"beta": range(1001), "mu": range(1000)}, "more than 1,000,000"),
        (pd.DataFrame([[1, 2]], columns=["mu", "mu"]), "`mu` twice"),
        ([1, 2], "dict of lists"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.r0_map(treated(), grid)


def test_the_figures_mark_the_threshold():
    curve = ep.r0_map(waning(), {"beta": np.geomspace(0.1, 10, 20)}).plot().axes[0]
    assert (curve.get_xlabel(), curve.get_xscale(), list(curve.lines[1].get_ydata())) == ("β", "log", [1, 1])
    grid = {"beta": np.linspace(0.5, 3, 30), "gamma": np.linspace(0.5, 2, 30)}
    draws = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 2, (400, 3)), columns=["beta", "gamma", "omega"])
    for points in (grid, draws[["beta", "gamma"]]):
        (line,) = ep.r0_map(waning(), points).plot().axes[0].collections[1].get_paths()
        np.testing.assert_allclose(*line.vertices.T, rtol=0.05)
    assert [axes.get_xlabel() for axes in ep.r0_map(waning(), draws).plot().axes] == ["β", "γ", "ω"]
