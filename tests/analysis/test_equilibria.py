import numpy as np
import pytest

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def rows(frame):
    return list(zip(frame["kind"], frame["stable"], strict=True))


def sirs(size=1.0, beta=0.5, omega=0.01):
    model = ep.Model()
    S, I, R = model.compartments(S=0.9 * size, I=0.1 * size, R=0)
    model.flow(S, I, beta * S * I / (S + I + R))
    model.flow(I, R, 0.25 * I)
    model.flow(R, S, omega * R)
    model.infected(I)
    return model


@pytest.mark.parametrize(
    ("q", "expected"),
    [
        (0, [0.76, 0.09221675, 0.11822660, 0, 0.02955665]),
        (0.02, [0.86133333, 0.05366959, 0.06071220, 0.00607122, 0.01821366]),
    ],
)
def test_seiqrs(q, expected):
    frame = ep.equilibria(ep.load("seiqrs").model, q=q)
    assert list(frame) == ["S", "E", "I", "Q", "R", "kind", "stable"]
    assert rows(frame) == [("disease-free", False), ("endemic", True)]
    np.testing.assert_allclose(frame.iloc[:, :5], [[1, 0, 0, 0, 0], expected], atol=1e-8)


def test_head_counts_far_from_rest():
    model = ep.load("seir_saturated").model.with_values(S=96_939_425, E=1_760_061, I=49_124, R=130_273)
    frame = ep.equilibria(model, u1=0.1)
    assert rows(frame) == [("disease-free", True)]
    assert frame["S"][0] == pytest.approx(0.15678 * 0.2462 / (0.0662 * 0.3462), rel=1e-12)


def test_without_a_disease_free_state_the_endemic_one_is_where_a_simulation_ends():
    problem = ep.load("seqirs").with_values(final_time=30_000)
    frame = ep.equilibria(problem.model, u1=0.3)
    assert rows(frame) == [("endemic", True)]
    assert "no disease-free state" in frame.attrs["notes"][0]
    np.testing.assert_allclose(frame.iloc[:, :5], problem.simulate(u1=0.3).to_frame(30_000).iloc[:, :5], rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_backward_bifurcation_under_saturated_treatment(seed):
    random = np.random.default_rng(seed)
    N, mu, r, gamma = 10 ** random.uniform([0, -4, -0.5, -2], [9, -2, 0.5, -1])
    a = 10 ** random.uniform(4.5, 6) / N

    def prevalences(beta):  # beta mu N (1 + a I) = (mu + beta I)((mu + gamma)(1 + a I) + r)
        left, right = np.poly1d([a, 1]) * beta * mu * N, np.poly1d([beta, mu]) * (np.poly1d([a, 1]) * (mu + gamma) + r)
        return sorted(root.real for root in (left - right).roots if not root.imag and root.real > 0)

    threshold = (mu + gamma + r) / N
    low, fold = 0, threshold
    for _ in range(50):
        low, fold = (low, (low + fold) / 2) if prevalences((low + fold) / 2) else ((low + fold) / 2, fold)
    model = ep.Model()
    S, I, R = model.compartments(S=N, I=1, R=0)
    (beta,) = model.parameters(beta=1)
    new, out = beta * S * I, gamma * I + r * I / (1 + a * I)
    model.equations(S=mu * N - new - mu * S, I=new - out - mu * I, R=out - mu * R)
    model.infected(I)
    assert fold < 0.99 * threshold
    for level, count in [(0.999 * fold, 0), (1.0001 * fold, 2), (0.999 * threshold, 2), (1.5 * threshold, 1)]:
        frame = ep.equilibria(model.with_values(beta=level))
        assert len(frame) == 1 + count
        np.testing.assert_allclose(frame["I"], [0, *prevalences(level)], rtol=1e-7)
        assert frame["stable"][0] == (level < threshold)
        assert count < 2 or not frame["stable"][1]  # the lower branch is a saddle


def test_the_papers_saturated_treatment_has_two_stable_states():
    problem = ep.load("seir_saturated").with_values(beta=1, c=0.5, Lambda=0.04, gamma=60, final_time=300)
    frame = ep.equilibria(problem.model)
    assert ep.r0(problem.model) < 1
    assert rows(frame) == [("disease-free", True), ("endemic", False), ("endemic", True)]
    for push, end in [(0.98, 0), (1.02, 2)]:
        start = frame.iloc[1, :4].to_dict() | {"I": push * frame["I"][1]}
        assert problem.with_values(**start).simulate().evaluate("I", 300).iloc[0] == pytest.approx(
            frame["I"][end], abs=1e-6
        )


@pytest.mark.parametrize("size", [1e-3, 1, 1.4e9])
@pytest.mark.parametrize("beta", [0.2500025, 0.5, 25])
def test_a_conserved_total_is_kept(size, beta):
    frame = ep.equilibria(sirs(size, beta))
    S = 0.25 / beta
    assert rows(frame) == [("disease-free", False), ("endemic", True)]
    np.testing.assert_allclose(frame.iloc[:, :3] / size, [[1, 0, 0], [S, (1 - S) / 26, (1 - S) * 25 / 26]], rtol=1e-8)


def test_at_the_threshold_there_is_no_endemic_state():
    assert list(ep.equilibria(sirs(beta=0.25))["kind"]) == ["disease-free"]


@pytest.mark.parametrize(
    ("model", "susceptible"), [(sirs(1000, omega=0), 1000), (ep.load("sqeiar").model, 10_000)], ids=["sir", "sqeiar"]
)
def test_a_continuum_is_named_and_not_sampled(model, susceptible):
    with pytest.warns(UserWarning, match="continuum"):
        frame = ep.equilibria(model)
    assert rows(frame) == [("disease-free", False)]
    assert frame["S"][0] == pytest.approx(susceptible)


def test_quarantine_takes_everybody():
    with pytest.warns(UserWarning, match="continuum"):
        frame = ep.equilibria(ep.load("sqeiar").model, lam=0.5)
    assert frame.iloc[0].tolist() == [0, pytest.approx(10_000), 0, 0, 0, 0, "disease-free", True]


def test_a_counter_does_not_hide_the_endemic_state():
    model = sirs()
    model.compartments(C=0)
    model.flow(None, "C", 0.25 * model["I"])
    frame = ep.equilibria(model)
    np.testing.assert_allclose(frame[["S", "C"]], [[1, 0], [0.5, np.nan]])


@pytest.mark.parametrize("mutation", [0, 0.01])
def test_each_strain_has_its_state(mutation):
    model = ep.Model()
    S, I, J = model.compartments(S=990, I=5, J=5)
    for strain, beta in ((I, 4e-4), (J, 2e-4)):
        model.flow(S, strain, beta * S * strain)
        model.flow(strain, S, 0.1 * strain)
    model.flow(I, J, mutation * I)
    model.infected(I, J)
    frame = ep.equilibria(model)
    np.testing.assert_allclose(frame["S"], [1000, 500, (0.1 + mutation) / 4e-4])
    assert list(frame["stable"]) == [False, False, True]


def test_sixteen_groups():
    problem = ep.load("seir_age_groups")
    model = problem.model
    model.flow("R", "S", np.linspace(0.005, 0.02, 16) * model["R"])
    frame = ep.equilibria(model, v=0.002)
    assert rows(frame) == [("disease-free", False), ("endemic", True)]
    end = ep.Problem(model, final_time=5000).simulate(v=0.002).to_frame(5000)
    np.testing.assert_allclose(frame.iloc[1:, :64], end.iloc[:, :64], rtol=1e-7)


def test_time_impulses_and_free_values():
    model = sirs()
    model.flow("I", "R", model.piecewise({0: 0, 10: 1}) * model["I"])
    with pytest.warns(UserWarning, match="change with time"):
        assert len(ep.equilibria(model)) == 2
    assert rows(ep.equilibria(model, at={"t": 10})) == [("disease-free", True)]
    model.impulse({"S": 0.9 * model["S"]}, every=1)
    with pytest.warns(UserWarning, match="impulses"):
        ep.equilibria(model, at={"t": 10})
    with pytest.raises(ep.ModelError, match="`I` is free"):
        ep.equilibria(sirs().with_values(I=ep.Free(0, 1)))
