"""Stating a model and a problem: mistakes are named at once, and what is stated stays as it is."""

import copy
import math
import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import epiocp as ep


def sir(name="SIR"):
    model = ep.Model(name)
    S, I, R = model.compartments(S=990, I=10, R=0)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    u = model.control("u", upper=0.6)
    model.flow(S, I, (1 - u) * beta * S * I / 1000)
    model.flow(I, R, gamma * I)

    def problem(**options):
        return ep.Problem(model, **{"final_time": 20, "running_cost": I + 100 * u**2} | options)

    return SimpleNamespace(model=model, S=S, I=I, R=R, beta=beta, gamma=gamma, u=u, t=model.t, problem=problem)


def grouped():
    model = ep.Model()
    S, I = model.compartments(S=[90, 80, 70], I=np.array([1, 2, 3]))
    (k,) = model.parameters(k=pd.Series([0.1, 0.2, 0.3]))
    return model, S, I, k, model.control("v", upper=[0.1, 0.2, 0.3], size=3)


OTHER = sir()

# Each is refused by the call that makes the mistake, and not by a later one.
MISTAKES = {
    "`S` is declared twice.*state": lambda m: m.model.compartments(S=1),
    "`beta` is declared twice.*parameter": lambda m: m.model.control("beta"),
    "`u` is declared twice.*control": lambda m: m.model.parameters(u=1),
    "`t` cannot be a name": lambda m: m.model.parameters(t=1),
    "`final_time` cannot be a name": lambda m: m.model.states(final_time=1),
    "`=1\\+1` cannot be a name": lambda m: m.model.control("=1+1"),
    "`@x` cannot be a name": lambda m: m.model.compartments(**{"@x": 1}),
    "`gama` is not in the model; did you mean `gamma`": lambda m: m.model["gama"],
    "in quotes.*`I`": lambda m: m.model[m.I],
    "`gama` is not a parameter.*did you mean `gamma`": lambda m: m.model.with_values(gama=1),
    "`final_tim`.*did you mean `final_time`": lambda m: m.problem().with_values(final_tim=1),
    "`T`.*did you mean `final_time`": lambda m: m.problem().with_values(T=1),
    "`start_time` cannot be changed": lambda m: m.problem().with_values(start_time=1),
    "`U` is not a control; did you mean `u`": lambda m: m.problem().simulate(U=0),
    "`dS` in the equation.*did you mean `S`": lambda m: m.model.equations(dS=0),
    "`i` in the flow.*did you mean `I`": lambda m: m.model.flow("i", m.R, 1),
    "`r` in the impulse.*did you mean `R`": lambda m: m.model.impulse({"r": 0}, every=1),
    "`beta` in the list of infected is not a state": lambda m: m.model.infected(m.beta),
    "`S` has new infections, but": lambda m: m.model.infected(m.I, new_infections={"S": 1}),
    "`D` has no dynamics": lambda m: (m.model.compartments(D=0), m.problem()),
    "no states": lambda m: ep.Problem(ep.Model(), final_time=1),
    "needs an ep.Model": lambda m: ep.Problem(m.problem(), final_time=1),
    "flow from `I` to `R` uses `gamma` from another": lambda m: m.model.flow(m.I, m.R, OTHER.gamma),
    "flow uses `I` from another": lambda m: m.model.flow(OTHER.I, m.R, 1),
    "equation of `S` uses `t` from another": lambda m: m.model.equations(S=OTHER.t),
    "initial value of `D` uses `beta` from another": lambda m: m.model.states(D=OTHER.beta),
    "bound of `v` uses `beta` from another": lambda m: m.model.control("v", upper=OTHER.beta),
    "piece from t = 3 uses `beta` from another": lambda m: m.model.piecewise({0: 1, 3: OTHER.beta}),
    "impulse of `S` uses `S` from another": lambda m: m.model.impulse({"S": OTHER.S}, every=1),
    "running cost uses `I` from another": lambda m: m.problem(running_cost=OTHER.I),
    "terminal cost uses `I` from another": lambda m: m.problem(terminal_cost=OTHER.I),
    "`beds` uses `I` from another": lambda m: m.problem(constraints={"beds": OTHER.I <= 1}),
    "final time uses `beta` from another": lambda m: m.problem(final_time=OTHER.beta),
    "expression uses `I` from another": lambda m: m.problem().simulate().evaluate(OTHER.I),
    "`D` must be finite, not nan": lambda m: m.model.compartments(D=math.nan),
    "`I` must be finite, not nan": lambda m: m.problem().with_values(I=math.nan),
    "`D\\[1\\]` must be finite": lambda m: m.model.compartments(D=np.ma.masked_array([1, 2], [False, True])),
    "initial value of `D` must be finite": lambda m: m.model.compartments(D=np.log(-m.beta)),
    "`D` cannot start at -1,": lambda m: m.model.compartments(D=-1),
    "`D\\[1\\]` cannot start at -2": lambda m: m.model.compartments(D=[1, -2]),
    "`D` cannot start at -0.5": lambda m: m.model.compartments(D=-m.beta),
    "`D` cannot start at -3": lambda m: m.model.compartments(D=ep.Free(-3, 1)),
    "`S` cannot start at -1": lambda m: m.model.with_values(S=-1),
    "`D` cannot start at -4": lambda m: (m.model.compartments(D=1 - m.beta), m.model.with_values(beta=5)),
    "`D` cannot depend on the state `S`": lambda m: m.model.compartments(D=m.S),
    "`D` cannot use.*comma": lambda m: m.model.compartments(D=(m.beta,)),
    "`k` must be a number, not `'1'`": lambda m: m.model.parameters(k="1"),
    "`k` must be a number, not `True`": lambda m: m.model.parameters(k=True),
    "`k` must be a number, not.*timedelta": lambda m: m.model.parameters(k=np.timedelta64(3, "D")),
    "`k`.*durations": lambda m: m.model.parameters(k=np.array([1, 2], "timedelta64[ns]")),
    "`k`.*differ in shape": lambda m: m.model.parameters(k=[np.ones((2, 2)), np.ones((2, 3))]),
    "`k` must be finite, not inf": lambda m: m.model.parameters(k=10**400),
    "`k` is given an empty": lambda m: m.model.parameters(k=[]),
    "`k = beta/2`": lambda m: m.model.parameters(k=m.beta / 2),
    "`v` are crossed: lower 2 is above upper 1": lambda m: m.model.control("v", lower=2),
    "`v` are crossed: lower 0.5": lambda m: m.model.control("v", m.beta, m.gamma),
    "`v\\[1\\]` are crossed": lambda m: m.model.control("v", upper=[1, -1], size=2),
    "`u` are crossed": lambda m: m.model.with_values(**{"u.lower": 0.7}),
    "Free\\(2, 1\\) are crossed": lambda m: ep.Free(2, 1),
    "bound of `v` contains nan": lambda m: m.model.control("v", upper=math.nan),
    "`v <= S`": lambda m: m.model.control("v", upper=m.S),
    "`u.` is not a bound": lambda m: m.model.with_values(**{"u.": 0.2}),
    "hold of `v` must be positive": lambda m: m.model.control("v", hold=0),
    "size of `v` must be a whole": lambda m: m.model.control("v", size=2.5),
    "final time \\(-1.*after the start": lambda m: m.problem(final_time=-1),
    "final time \\(20.*start time \\(2017\\)": lambda m: m.problem(start_time=2017),
    "final time \\(0.*after the start": lambda m: m.problem().with_values(final_time=0),
    "needs both its bounds": lambda m: m.problem(final_time=ep.Free(1, None)),
    "ep.Free\\(1, 9\\)": lambda m: m.problem(final_time=(1, 9)),
    "latest at the bounds of k": lambda m: m.problem(final_time=9 - m.model.parameters(k=ep.Free(-1, 1))[0] ** 2),
    "terminal cost cannot depend on the control `u`": lambda m: m.problem(terminal_cost=m.u),
    "ep.total is for constraints": lambda m: m.problem(running_cost=ep.total(m.I)),
    "`late` is at t = 30, outside": lambda m: m.problem(constraints={"late": ep.at(30, m.I <= 1)}),
    "`beds` must be a comparison.*`True`": lambda m: m.problem(constraints={"beds": 1 <= 2}),
    "from `I` goes to `I` itself": lambda m: m.model.flow(m.I, m.I, 1),
    "both are None": lambda m: m.model.flow(None, None, 1),
    "empty group": lambda m: m.model.flow([], m.R, 1),
    "`S` already has an equation": lambda m: (m.model.equations(S=0), m.model.equations(S=1)),
    "impulse of `S` is given twice": lambda m: m.model.impulse({m.S: 0, "S": 1}, every=1),
    "either `every=` or": lambda m: m.model.impulse({"S": 0}),
    "`S` lists one time twice": lambda m: m.model.impulse({"S": 0}, at=[1, 1.0]),
    "`S` lists t = 0.3 twice": lambda m: (m.model.impulse({"S": 0}, at=[0.3, 0.1 + 0.2]), m.problem()),
    "Two impulses set `S` at t = 6": lambda m: ([m.model.impulse({"S": 0}, every=n) for n in (2, 3)], m.problem()),
    "no value before t = 5": lambda m: m.problem(running_cost=m.model.piecewise({5: 1})),
    "covers t = 0 to 5": lambda m: m.problem(running_cost=m.model.series(pd.Series([1, 2], [0, 5]))),
    "`rain` has no finite value at 5": lambda m: m.model.series(pd.Series([1, None], [0, 5], name="rain")),
    "more than one value at 5": lambda m: m.model.series(pd.Series([1, 2], [5, 5])),
    "real numbers, not datetime": lambda m: m.model.series(pd.Series(pd.date_range("2020", periods=2))),
    "not 'cubic'": lambda m: m.model.series(pd.Series([1, 2]), kind="cubic"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    m = sir()
    with pytest.raises(ep.ModelError, match=message):
        MISTAKES[message](m)


@pytest.mark.parametrize(
    "slip",
    [
        lambda m: (m.model.impulse({"S": m.S}, every=1e-9), m.problem()),
        lambda m: (m.model.impulse({"S": m.S}, every=1e-300), m.problem()),
        lambda m: (m.model.impulse({"S": m.S}, every=1), m.problem().with_values(final_time=1e12)),
        lambda m: m.model.impulse({"S": m.S}, at=range(10**9)),
        lambda m: (m.model.control("v", hold=1e-9), m.problem()),
        lambda m: m.model.control("v", size=10**9),
        lambda m: m.model.compartments(X=np.broadcast_to(0.0, 10**7)),
        lambda m: m.model.parameters(k=np.broadcast_to(0.0, (4000, 4000))),
        lambda m: m.problem(final_time=m.model.parameters(k=[ep.Free(1, 2)] * 20)[0].sum()),
    ],
)
def test_a_limit_is_refused_before_memory_is_spent(slip):
    tracemalloc.start()
    try:
        with pytest.raises(ep.ModelError, match="limit") as caught:
            slip(sir())
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 200


def test_a_refused_call_leaves_the_model_as_it_was():
    m = sir()
    before = repr(m.model)
    for mistake in (
        lambda: m.model.compartments(A=1, B=-1),
        lambda: m.model.parameters(a=1, beta=2),
        lambda: m.model.control("v", lower=2),
        lambda: m.model.equations(S=1, Z=1),
        lambda: m.model.flow([m.S, m.I], m.I, 1),
        lambda: m.model.with_values(beta=9, S=-1),
    ):
        with pytest.raises(ep.ModelError):
            mistake()
    assert repr(m.model) == before
    assert [str(symbol) for symbol in m.model.states(A=-1, a=1, v=1)] == ["A", "a", "v"]


def test_groups_have_names_values_and_bounds():
    model, S, I, k, v = grouped()
    (C,) = model.parameters(C=np.arange(9).reshape(3, 3))
    model.flow(S, I, (k + v) * S)
    problem = ep.Problem(model, final_time=1, constraints={"cap": I <= [5, 6, 7], "end": ep.at_end(S.sum() >= 1)})
    run = problem.with_values(k=0, S=[9, 8, 7], **{"S[1]": 5}).simulate(v=[0, 0, 0.3])
    assert str(C[1, 2]) == "C[1,2]"
    assert run.values["C[1,2]"] == 5
    assert list(problem.constraints) == ["cap[0]", "cap[1]", "cap[2]", "end"]
    assert list(run.to_frame()) == [f"{name}[{i}]" for name in "SIv" for i in range(3)]
    assert run.evaluate(S, 1).iloc[0].tolist() == pytest.approx([9, 5, 7 * math.exp(-0.3)])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, S, I: m.flow(S, I, np.ones((3, 3)) * I * S), r"from `S` to `I`.*\(3, 3\).*\(3,\)"),  # * for @
        (lambda m, S, I: m.flow(S, I[:2], 1), "from `S` to `I` mixes groups"),
        (lambda m, S, I: m.equations(S=I[:2]), r"`S` has shape \(2,\)"),
        (lambda m, S, I: m.equations(S=0, **{"S[1]": 1}), r"`S\[1\]` is given twice"),
        (lambda m, S, I: m.with_values(k=[1, 2]), r"`k` has shape \(2,\)"),
        (lambda m, S, I: m.with_values(**{"k[3]": 1}), r"from `k\[0\]` to `k\[2\]`"),
        (lambda m, S, I: (m.flow(S, I, 0), ep.Problem(m, final_time=1, running_cost=I)), r"\.sum\(\)"),
        (lambda m, S, I: (m.flow(S[:2], I[:2], 0), ep.Problem(m, final_time=1)), r"`S\[2\]` has no dynamics"),
    ],
)
def test_mistakes_with_groups(mistake, message):
    with pytest.raises(ep.ModelError, match=message):
        mistake(*grouped()[:3])


def test_constraints_come_in_any_collection():
    m = sir()
    pair = [m.I <= 5, m.S >= 1]
    for given in (pair, tuple(pair), iter(pair), dict(enumerate(pair)).values(), [pair[:1], np.array(pair[1:])]):
        assert list(m.problem(constraints=given).constraints) == ["I <= 5", "S >= 1"]
    assert list(m.problem(constraints=pair[0]).constraints) == ["I <= 5"]
    assert list(m.problem(constraints=[pair[0]] * 2).constraints) == ["I <= 5", "I <= 5 (2)"]
    assert list(m.problem(constraints={"c": iter(pair)}).constraints) == ["c[0]", "c[1]"]


def test_a_greek_name_is_found_however_python_spells_it():
    micro, mu = "\u00b5", "\u03bc"  # a keyboard gives the first; in a keyword, Python makes it the second
    model = ep.Model()
    (symbol,) = model.parameters(**{mu: 1})
    assert model[micro] is symbol
    assert f"{mu} = 2" in repr(model.with_values(**{micro: 2}))
    with pytest.raises(ep.ModelError, match="declared twice"):
        model.control(micro)


def test_a_problem_is_not_changed_by_anything_done_afterwards():
    m = sir()
    data, limits = pd.Series([1.0, 1.0], [0, 20]), {"beds": m.I <= 500}
    problem = m.problem(running_cost=m.model.series(data) * m.I, constraints=limits)
    cost, shown = problem.simulate().cost, repr(problem)

    data[:] = 9
    limits.clear()
    problem.constraints.clear()
    for model in (m.model, problem.model, problem.simulate().model):
        model.name = "other"
        model.flow(m.I, None, m.I)
        model.impulse({"I": 0}, every=1)
    problem.with_values(beta=9, S=1, u=0.5, final_time=3).simulate()
    with pytest.raises(AttributeError, match="with_values"):
        problem.final_time = 3
    assert (problem.with_values().simulate().cost, repr(problem)) == (cost, shown)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, ep.Model.with_values, lambda x: revived(x)])
def test_a_copy_of_a_model_is_its_own_but_takes_the_same_symbols(duplicate):
    m = sir()
    before, other = repr(m.model), duplicate(m.model)
    other.flow(m.R, m.S, other.parameters(waning=1)[0] * m.R)
    assert repr(m.model) == before
    assert "R' = gamma*I - waning*R" in repr(other)


def revived(value):
    return pickle.loads(pickle.dumps(value))


def test_a_problem_and_its_results_survive_pickling():
    m = sir()
    m.model.impulse({"S": m.S + m.model.series(pd.Series([5, 9], [0, 20]))}, every=7)
    problem = m.problem(terminal_cost=m.model.piecewise({0: 1, 9: m.I}), constraints={"c": ep.total(m.u) <= 1})
    solution = problem.solve()
    assert revived(problem).solve().cost == solution.cost
    assert revived(solution).total(m.I) == solution.total(m.I)
    assert revived(problem).simulate(**revived(solution.policy)).cost == pytest.approx(solution.cost, rel=1e-6)


def test_with_values_is_the_problem_stated_with_those_values():
    def decay(x0=1.0, k=0.5, N=4.0, top=1.0, hold=None):
        model = ep.Model()
        k, N, top = model.parameters(k=k, N=N, top=top)
        x, y = model.compartments(x=x0, y=N / 2)
        u = model.control("u", upper=top, hold=hold)
        model.flow(x, y, (k + u) * x)
        return ep.Problem(model, running_cost=9 * x + u**2, terminal_cost=y, final_time=N)

    base = decay()
    base.solve()  # so that the copies find compiled code to share
    for changed, stated in [
        (base.with_values(x=3, k=0.1, N=6), decay(3, 0.1, 6)),
        (base.with_values(top=0.2), decay(top=0.2)),
        (base.with_values(**{"u.upper": 0.2}), decay(top=0.2)),
        (base.with_values(y=3, final_time=6), decay(N=6)),
    ]:
        assert changed.solve().cost == pytest.approx(stated.solve().cost, rel=2e-6)

    weekly = decay(hold=1)
    weekly.solve()
    for problem in (base, weekly):
        assert problem.with_values(u=0.25).solve().cost == pytest.approx(base.simulate(u=0.25).cost, rel=1e-6)


def test_holding_a_control_outside_its_bounds_warns(recwarn):
    problem = sir().problem()
    assert problem.with_values(u=0.6).with_values(u=0.1).simulate().to_frame(3)["u"].item() == 0.1
    assert not recwarn
    with pytest.warns(UserWarning, match=r"`u` is held at 5, outside its bounds \[0, 0.6\]"):
        problem.with_values(u=5)


def test_free_values_can_be_fixed_and_fixed_ones_freed():
    problem = sir().problem().with_values(beta=ep.Free(0.3, 0.7))
    with pytest.raises(ep.ModelError, match="`beta` is free"):
        problem.simulate()
    assert problem.solve().values["beta"] == pytest.approx(0.3)
    assert problem.with_values(beta=ep.Free(0.5, 0.5)).simulate().cost == sir().problem().simulate().cost


def test_summaries_in_html_keep_users_text_as_text():
    m = sir("<b>flu</b> & co")
    problem = m.problem(
        running_cost=m.I * m.model.series(pd.Series([1, 1], [0, 20], name="<u>rain</u>")) + m.u**2,
        constraints={"<i>beds</i>": m.I <= 500},
    )
    for result in (problem, problem.simulate(), problem.solve()):
        html = result._repr_html_()
        assert "&lt;b&gt;flu&lt;/b&gt; &amp; co" in html
        assert not [tag for tag in ("<b>", "<i>", "<u>", "<=") if tag in html]
    assert "&lt;i&gt;beds" in html
