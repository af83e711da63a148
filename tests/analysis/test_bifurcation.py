import numpy as np
import pytest
from scipy.optimize import brentq
from threshold_cases import cycling, preyed_on, treated, treated_fold, waning

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def found(diagram, kind):
    points = diagram.points
    return points[points["type"] == kind].iloc[:, 1].tolist()


@pytest.fixture(scope="module")
def backward():
    return ep.bifurcation(treated(), "beta", (0, 3e-3))


def test_a_backward_bifurcation_under_saturated_treatment(backward):
    def trace(I):  # of the Jacobian in S and I, at the endemic state with this I
        exit = 0.11 + 1 / (1 + I / 2)
        beta = 0.01 * exit / (10 - exit * I)
        return -0.01 - beta * I + I / 2 / (1 + I / 2) ** 2, beta

    hopf = trace(brentq(lambda I: trace(I)[0], 35, 65))[1]
    assert backward.direction == "backward"
    assert backward.points["type"].tolist() == ["fold", "hopf", "transcritical"]
    assert backward.points["beta"].tolist() == pytest.approx([treated_fold(), hopf, 1.11e-3], rel=1e-8)
    frame = backward.to_frame()
    assert list(frame) == ["beta", "R0", "S", "I", "R", "kind", "stable", "branch"]
    np.testing.assert_allclose(frame["R0"], frame["beta"] / 1.11e-3, rtol=1e-10)
    for _, row in frame.iloc[20::45].iterrows():
        others = ep.equilibria(treated().with_values(beta=row["beta"]))
        same = others[np.isclose(others["I"], row["I"], rtol=1e-6, atol=0)]
        assert same[["kind", "stable"]].to_numpy().tolist() == [[row["kind"], row["stable"]]]


@pytest.mark.parametrize(
    ("N", "a", "bounds"), [(1e9, 1e-2, (1e-14, 1e-6)), (1, 500, (0, 100)), (1000, 0.13, (0, 2e-3))]
)
def test_the_fold_is_found_at_any_scale(N, a, bounds):
    diagram = ep.bifurcation(treated(N, a=a), "beta", bounds)
    assert found(diagram, "fold") == pytest.approx([treated_fold(N, a=a)], rel=1e-7)
    assert found(diagram, "transcritical") == pytest.approx([1.11 / N], rel=1e-7)
    assert diagram.direction == "backward"


@pytest.mark.parametrize(("a", "direction"), [(0.122, "forward"), (0.1245, "backward")])
def test_the_direction_turns_at_its_threshold_also_along_a_control(a, direction):
    # It is backward if a > (mu + gamma + r)² / (r mu N) = 0.12321.
    diagram = ep.bifurcation(treated(a=a).with_values(beta=2e-3), "u", (0, 1))
    assert diagram.direction == direction and found(diagram, "transcritical") == pytest.approx([0.445])


def test_hopf_points_of_a_closed_population():
    size = 6e7

    def rightmost(beta):  # of the characteristic equation, s (s + beta I) + beta I (1 - 1 / wait) = 0, less s = 0
        force = (beta - 1) / (1 + 6 / 0.05)
        s, wait = np.poly1d([1, 0]), np.poly1d([1 / 0.05, 1]) ** 6
        roots = ((s * (s + force) * wait + force * (wait - 1)) / s)[0].roots
        return roots[roots.real.argmax()]

    diagram = ep.bifurcation(waning(6, size), "beta", (0.5, 10))
    hopf = [brentq(lambda beta: rightmost(beta).real, *ends) for ends in ((1.01, 1.2), (1.2, 3))]
    assert diagram.direction == "forward" and found(diagram, "hopf") == pytest.approx(hopf, rel=1e-8)
    assert diagram.points["period"].iloc[-1] == pytest.approx(2 * np.pi / abs(rightmost(hopf[1]).imag), rel=1e-6)
    np.testing.assert_allclose(diagram.to_frame().iloc[:, 2:10].sum(axis=1), size)


def test_other_species_come_and_go():
    diagram = ep.bifurcation(preyed_on(), "m", (0.05, 1))
    invasion = max(np.roots([3, -0.35, -0.09]))
    assert found(diagram, "transcritical") == pytest.approx([invasion, 0.01 * (50 / 3 + 13), 0.6], rel=1e-8)
    with pytest.warns(UserWarning, match="does not settle"):
        diagram = ep.bifurcation(cycling(), "K", (0.5, 5))
    assert diagram.points[["type", "K"]].to_numpy().tolist() == [
        ["transcritical", pytest.approx(1)],
        ["hopf", pytest.approx(3)],
    ]


def test_a_total_as_the_value_a_tally_and_a_kink():
    model = ep.Model()
    S, I, C = model.compartments(S=100, I=0, C=0)
    model.flow(S, I, 0.01 * S * I)
    model.flow(I, S, 0.5 * I + np.minimum(I, 10))  # treatment has a capacity
    model.flow(None, C, I)
    model.infected(I)
    diagram = ep.bifurcation(model, "S", (20, 300))
    assert diagram.direction == "forward" and found(diagram, "transcritical") == pytest.approx([150])
    assert found(diagram, "fold") == pytest.approx([50 + 2 * np.sqrt(1000), 160], rel=1e-7)
    frame = diagram.to_frame()
    np.testing.assert_allclose(frame["S"] + frame["I"], frame["S (value)"])
    assert (frame["C"].isna() == (frame["kind"] == "endemic")).all()


def test_without_endemic_or_without_disease_free_states():
    with pytest.warns(UserWarning, match="continuum"):
        diagram = ep.bifurcation(waning(1).with_values(omega=0), "beta", (0.1, 3))
    assert diagram.direction is None and set(diagram.to_frame()["kind"]) == {"disease-free"}
    assert found(diagram, "transcritical") == pytest.approx([1])
    frame = ep.bifurcation(ep.load("seqirs").model, "u1", (0.1, 0.5)).to_frame()
    assert set(frame["kind"]) == {"endemic"} and frame["R0"].isna().all()


def test_of_groups_that_mix_only_the_leading_mode_is_a_threshold():
    model = ep.Model()
    S, I = model.compartments(S=[0.9, 0.9], I=[0.1, 0.1])
    (beta,) = model.parameters(beta=1)
    model.flow(S, I, beta * S * (np.array([[3, 1], [1, 3]]) @ I))  # with the eigenvalues 4 and 2
    model.flow(I, S, I)
    model.infected(I)
    assert ep.bifurcation(model, "beta", (0, 1)).points["beta"].tolist() == pytest.approx([0.25])


def test_a_closed_loop_of_endemic_states():
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.1)
    (b,) = model.parameters(b=1)
    model.flow(S, I, 8 * b * (2 - b) * S * I**2)
    model.flow(I, S, I)
    model.infected(I)
    assert found(ep.bifurcation(model, "b", (0, 2)), "fold") == pytest.approx([1 - 0.5**0.5, 1 + 0.5**0.5])


def test_the_figure(backward):
    (axes,) = backward.plot(against="R0").axes
    lines = {line.get_label(): line for line in axes.lines}
    assert [lines[f"endemic, {word}"].get_linestyle() for word in ("stable", "unstable")] == ["-", "--"]
    assert lines["disease-free, stable"].get_xdata()[[0, -1]] == pytest.approx([0, 1])
    assert lines["fold"].get_xdata() == pytest.approx([treated_fold() / 1.11e-3])
    figure = backward.plot(["beta*S*I", "R"], log=True)
    assert [(axes.get_xlabel(), axes.get_yscale()) for axes in figure.axes] == [("β", "log")] * 2
    with pytest.raises(ep.ModelError, match='"beta" or "R0"'):
        backward.plot(against="mu")


@pytest.mark.parametrize(
    ("arguments", "controls", "message"),
    [
        (("bta", (0, 1)), {}, "did you mean `beta`"),
        (("beta", (1, 0)), {}, "must rise"),
        (("beta", (0, np.nan)), {}, "range of `beta`"),
        (("beta", (0, 1, 2)), {}, "must be a pair"),
        (("u", (-1, 1)), {}, "below its bound"),
        (("u", (0, 1)), {"u": 0.5}, "varied"),
        (("weight", (0, 1)), {}, "not in the model's equations"),
        (("beta", (0, 1)), {"at": {"S": 1}}, "only `t`"),
    ],
)
def test_bad_input_is_refused(arguments, controls, message):
    model = treated()
    model.parameters(weight=1)
    with pytest.raises(ep.ModelError, match=message):
        ep.bifurcation(model, *arguments, **controls)
