"""Models and problems in LaTeX. What is printed is read back, and must have the value of what was written."""

import math
import operator
import random
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from latex_reader import equations, value

import epiocp as ep
from epiocp.modeling.expressions import _latex_notation
from epiocp.modeling.expressions._evaluate import evaluate
from epiocp.modeling.expressions._latex_names import name_in_latex
from epiocp.modeling.models._model import model_data

NUMBERS = [0, 1, -1, 2, 3, 0.5, -0.25, 1 / 3, 2 / 3, 1 / 5.2, 2 * math.pi, 2 * math.pi / 365, 4e-5]
OPERATIONS = [
    *[operator.add, operator.sub, operator.mul] * 3,
    np.minimum,
    np.maximum,
    lambda a, b: a / (2 + b**2),
    lambda a, b: -a / -np.cosh(np.sin(b)),
    lambda a, b: (1 + abs(a)) ** np.cos(b),
    lambda a, b: 2 * 3 ** np.tanh(a) * b,
    lambda a, b: np.sin(a) ** 2 - (np.arctan(b) ** 2) ** 3,
    lambda a, b: np.sqrt(1 + a * a) * np.log1p(b**2),
    lambda a, b: np.expm1(np.sin(a)) * np.exp(-abs(b)),
    lambda a, b: (-a) ** 2 - -b,
]


def rate(state):
    return rf"\frac{{d{state}}}{{dt}}"


def sir(name="SIR"):
    model = ep.Model(name)
    S, I, R = model.compartments(S=990, I=10, R=0)
    Lambda, beta, mu, gamma = model.parameters(Lambda=2, beta=0.5, mu=1 / 25550, gamma=1 / 5.2)
    model.flow(None, S, Lambda)
    model.flow(S, I, beta * S * I / (S + I + R))
    model.flow(I, R, gamma * I)
    model.flow(S, None, mu * S)
    model.flow(R, S, 0.25 * R)
    return model


def ages(n):
    model = ep.Model("Ages")
    S, I, R = model.compartments(S=np.full(n, 1e5), I=np.ones(n), R=np.zeros(n))
    beta, C = model.parameters(beta=0.1, C=np.ones((n, n)))
    model.flow(S, I, beta * S * (C @ (I / (S + I + R))))
    model.flow(I, R, 0.2 * I)
    return model


def assert_well_formed(formula):
    inside = re.fullmatch(r"\$\$(.*)\$\$", formula, re.S)[1]
    unescaped = re.sub(r"\\[\\{}$%&#_]", "", inside)
    assert not set(unescaped) & set("$%#")
    assert "\n\n" not in inside
    assert not re.search("<[a-zA-Z/]", inside)
    for row in unescaped.splitlines():
        assert row.count("{") == row.count("}")
        assert row.count(r"\left") == row.count(r"\right")


def test_sir_reads_as_in_a_paper():
    latex = sir().latex()
    assert equations(latex) == {
        rate("S"): r"\Lambda - \frac{\beta S I}{N} - \mu S + 0.25 R",
        rate("I"): r"\frac{\beta S I}{N} - \gamma I",
        rate("R"): r"\gamma I - 0.25 R",
        "N": "S + I + R",
    }
    assert "S(0) = 990" in latex
    assert r"\mu = \frac{1}{25550}, \quad \gamma = \frac{1}{5.2}" in latex


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions_keep_their_values(seed, monkeypatch):
    """The same steps are taken with symbols and with numbers. Parts recur, so some are named."""
    monkeypatch.setattr(_latex_notation, "DECIMAL_DIGITS", 17)  # so that rounding cannot hide a fault
    choose = random.Random(seed).choice
    model = ep.Model()
    symbols = [*model.states(x=0, y=0, z=0), *model.parameters(f=0, N=0, beta1=0), model.t]
    known = {"x": 0.3, "y": -1.1, "z": 0.8, "f": 1.7, "N": -0.6, r"\beta_{1}": 0.45, "t": 1.3}
    pool = list(zip(symbols, known.values(), strict=True))
    for _ in range(45):
        operation = choose(OPERATIONS)
        number = choose(NUMBERS)
        operands = [choose(pool[-6:]), choose([choose(pool), choose(pool), (number, number)])]
        first, second = operands[:: choose([1, -1])]
        result = operation(first[1], second[1])
        if abs(result) < 100:
            pool.append((operation(first[0], second[0]), result))
    model.equations(**{name: expr for name, (expr, _) in zip("xyz", pool[-3:], strict=True)})
    model.flow("x", "y", pool[-9][0])
    expected = np.array([number for _, number in pool[-3:]]) + pool[-9][1] * np.array([-1, 1, 0])

    rows = equations(model.latex())
    assert [value(rows[rate(name)], rows, known) for name in "xyz"] == pytest.approx(expected, rel=1e-8, abs=1e-9)
    assert_well_formed(model._repr_latex_())


@pytest.mark.parametrize("name", ["seiqrs", "seir_saturated", "seir_unreported", "seqirs", "sqeiar", "dose_sharing"])
@pytest.mark.parametrize("t", [3.0, 20.0])
def test_the_papers_equations_are_those_that_are_solved(name, t):
    model = ep.load(name).model
    data = model_data(model)
    generator = np.random.default_rng(0)
    numbers = {symbol: generator.uniform(0.1, 1) for symbol in data.symbols} | {"t": t}
    known = {name_in_latex(symbol): number for symbol, number in numbers.items()}
    rows = equations(model.latex())
    for state, rhs in data.rates().items():
        printed = value(rows[rate(name_in_latex(state))], rows, known, t)
        assert printed == pytest.approx(evaluate([rhs], numbers)[0])


@pytest.mark.parametrize("name", ep.catalog().index)
def test_every_problem_is_well_formed(name):
    problem = ep.load(name)
    assert_well_formed(problem._repr_latex_())
    assert problem.latex().isascii()


def test_there_are_no_needless_brackets():
    model = ep.Model()
    a, b, c, d = model.states(a=1, b=1, c=1, d=1)
    model.equations(a=-(a + b) / c, b=a + (b - (c * d)), c=a - (-b * c), d=(a * b) * (c * (d + a)))
    rows = equations(model.latex())
    assert list(rows.values()) == [r"-\frac{a + b}{c}", "a + b - c d", "a + b c", "a b c (d + a)"]


def test_a_force_of_infection_is_named_once_for_each_host():
    model = ep.Model()
    Sh, Vh, Ih, Sv, Vv, Iv = model.compartments(Sh=1, Vh=1, Ih=1, Sv=1, Vv=1, Iv=1)
    b, beta, u = model.parameters(b=1, beta=1, u=0)
    for S, V, I, source in [(Sh, Vh, Ih, Iv), (Sv, Vv, Iv, Ih)]:
        for X in (S, V):  # built anew each time
            model.flow(X, I, (1 - u) * b * beta * source / sum([Sh, Vh, Ih]) * X)
    rows = equations(model.latex())
    assert rows[rate("I_{h}")] == "f_{h} S_{h} + f_{h} V_{h}"
    assert rows["f_{v}"] == r"\frac{(1 - u) b \beta I_{h}}{N_{h}}"
    assert rows["N_{h}"] == "S_{h} + V_{h} + I_{h}"


def test_no_two_names_look_alike():
    model = ep.Model()
    names = ["beta1", "beta_1", "Sh", "S_h", "β", "beta", "lambda_", "lambda", "S", "E", "I", "N", "I_severe"]
    (x,) = model.states(x=1)
    rain = [model.series(pd.Series([1.0, k], name="N")) for k in (2, 3)]
    model.equations(x=sum(model.parameters(**dict.fromkeys(names, 1))) + sum(rain))
    terms = equations(model.latex())[rate("x")].replace("(t)", "").split(" + ")
    assert len(set(terms)) == len(names) + 2
    assert {r"\beta_{1}", "S_{h}", r"\lambda", "E", "I", r"I_{\mathrm{severe}}"} < set(terms)


def test_no_two_states_look_alike_in_the_optimality_system():
    model = ep.Model()
    a, b = model.states(Sh=1, S_h=1)
    model.flow(a, b, a * b)
    rows = equations(ep.optimality_system(ep.Problem(model, running_cost=a, final_time=1)).latex())
    assert len([left for left in rows if left.startswith(r"\dot")]) == 2


@pytest.mark.parametrize("t", [4.0, 9.0, 40.0])
def test_delays_and_dates(t):
    model = ep.Model()
    x, y, z = model.states(x=1, y=1, z=1)
    tau, start = model.parameters(tau=2, start=6)
    cut = model.piecewise({0: 1, start: y, start + 10: model.t})
    inner = model.delayed(y * model.t, 1, history=model.t**2)
    model.equations(x=model.delayed(cut * x / (x + y + z) - inner, tau - 1) * z)
    latex = model.latex()

    def cut_at(s):
        return 1 if s < 6 else math.exp(s / 9) if s < 16 else s

    known = {"x": math.sin, "y": lambda s: math.exp(s / 9), "z": math.sqrt, r"\tau": 2, r"\mathrm{start}": 6}
    s = t - 1
    share = math.sin(s) / (math.sin(s) + math.exp(s / 9) + math.sqrt(s))
    expected = (cut_at(s) * share - math.exp((s - 1) / 9) * (s - 1)) * math.sqrt(t)
    rows = equations(latex)
    assert value(rows[rate("x")], rows, known, t) == pytest.approx(expected)
    assert "y(t - 1) (t - 1) = (t - 1)^{2}" in latex
    assert "no history of its own" in latex


def test_values_controls_impulses_and_series():
    model = ep.Model()
    (N,) = model.parameters(N=1e6)
    model.parameters(cut=ep.Free(0, 0.8, off=0))
    S, I = model.compartments(S=N - 5, I=ep.Free(1, None))
    model.control("u", upper=0.6, hold=7, max_change=0.1)
    model.control("v", lower=None, upper=1 / N, off=0)
    model.flow(S, I, model.series(pd.Series(np.arange(300.0), name="rain"), "step") * S)
    model.impulse({"S": 0.9 * S}, at=range(5, 90, 5))
    model.infected(I)
    latex = model.latex()
    for part in [
        "S(0) = N - 5",
        r"I(0) \text{ free in } [1, \infty)",
        r"\mathrm{cut} \text{ free in } [0, 0.8], \text{ off at } 0",
        r"0 \le u \le 0.6 \text{ held for } 7 \text{ with } |\Delta u| \le 0.1",
        r"v \le \frac{1}{N} \text{ and off at } 0",
        r"\mathrm{rain}(299) = 299",
        r"$t = 5, 10, 15, \ldots, 85$",
        "S(t^{+}) &= 0.9 S",
        "Infected: $I$",
    ]:
        assert part in latex


def test_a_large_group_takes_no_more_room_than_a_small_one():
    latex = ages(100).latex()
    assert latex.replace("99", "15") == ages(16).latex()
    assert equations(latex)["f_{99}"].count(r"\cdots") == 1
    assert equations(latex)["N_{99}"] == "S_{99} + I_{99} + R_{99}"
    assert "dots" not in ages(2).latex()


def test_a_member_that_differs_is_not_hidden():
    model = ages(16).with_values(**{"I[4]": ep.Free(0, 9)})
    model.flow(model["S"], model["R"], np.eye(16)[7] * model["S"])
    latex = model.latex()
    assert equations(latex)[rate("S_{7}")] == "-f_{7} - S_{7}"
    assert r"I_{4}(0) \text{ free" in latex
    assert rate("I_{7}") not in latex


def test_a_long_equation_is_broken_into_lines():
    model = ep.Model()
    (x,) = model.states(x=1)
    rates = model.parameters(**{f"k{i}": 1 for i in range(40)})
    model.equations(x=sum(k * x for k in rates) / (1 + x))
    latex = model.latex()
    assert max(line.count("k_") for line in latex.splitlines()) < 15
    known = {"x": 3} | {f"k_{{{i}}}": i for i in range(40)}
    assert value(equations(latex)[rate("x")], {}, known) == pytest.approx(780 * 3 / 4)


@pytest.mark.parametrize("step", [lambda x: x + x, lambda x: x * x - x, np.sin, lambda x: 1 + x, lambda x: x / 2])
def test_a_deep_or_doubling_expression_neither_hangs_nor_overflows(step):
    model = ep.Model()
    (x,) = model.states(x=1)
    for _ in range(2000):
        x = step(x)
    model.equations(x=x)
    assert len(model.latex()) < 200 * 2000  # in step with what was written
    assert_well_formed(model._repr_latex_())


def test_a_notebook_is_told_what_was_cut():
    model = ep.Model()
    for x in model.states(**{f"x{i}": 1 for i in range(500)}):
        model.flow(x, None, x)
    shown = model._repr_latex_()
    left_out = int(re.search(r"and (\d+) more", shown)[1])
    assert shown.count("{dt}") + left_out == model.latex().count("{dt}") == 500


def test_an_unfinished_model():
    model = ep.Model("")
    assert_well_formed(model._repr_latex_())
    model.parameters(a=1)
    model.control("u", lower=None, upper=None)
    assert_well_formed(model._repr_latex_())
    model.compartments(S=1)
    model.impulse({"S": 0}, at=[])
    assert_well_formed(model._repr_latex_())
    assert equations(model.latex())[rate("S")] == "0"


def test_a_users_text_stays_text():
    text = "$$5 \\input{x}} 50% a_b & #1 ^~\n\n<script>"
    model = sir(text)
    model.labels(S=text)
    rain = model.series(pd.Series([1, 1], name=text), "step")
    problem = ep.Problem(model, running_cost=rain, constraints={text: model["I"] <= 5}, final_time=1)
    formula = problem._repr_latex_()
    assert_well_formed(formula)
    assert r"\input" not in formula + problem.latex()
    title = problem.latex().splitlines()[0][1:-2]
    pieces = re.findall(r"\\textbf\{([^\\{}$%&#_^~<>]*)\}|\{\\?(\w+|.)\}", title)
    symbols = {"backslash": "\\", "wedge": "^", "sim": "~"}
    assert "".join(plain or symbols.get(sign, sign) for plain, sign in pieces) == text.replace("\n", " ")


def test_a_problem_has_its_cost_and_constraints_above_its_model():
    model = sir()
    S, I = model["S"], model["I"]
    u = model.control("u")
    problem = ep.Problem(
        model,
        running_cost=-I - u**2,
        terminal_cost=S * model.t - 2 * ep.peak(I),
        constraints=[I <= 50, ep.at(30, I <= 20), ep.at_end(S >= 1), ep.total(u * S) <= 9],
        start_time=5,
        final_time=ep.Free(40, 60),
        maximize=True,
    )
    latex = problem.latex()
    parts = [
        "Maximise",
        r"J &= \int_{5}^{T} (-I - u^{2}) \, dt + S(T) T - 2 (\max_{t} I)",
        r"T \text{ free in } [40, 60]",
        r"I \le 50 \\",
        r"I(30) \le 20 \\",
        r"S(T) \ge 1 \\",
        r"\int_{5}^{T} u S \, dt \le 9",
        rate("S"),
        "S(5) = 990",
    ]
    places = [latex.index(part) for part in parts]
    assert places == sorted(places)


def test_a_notebook_is_given_latex_and_no_html(monkeypatch):
    model = sir()
    bundle, _ = DisplayFormatter().format(model)
    assert bundle == {"text/plain": repr(model), "text/latex": model._repr_latex_()}

    shown = []
    monkeypatch.setattr("IPython.display.display", lambda bundle, raw: shown.append(bundle))
    problem = ep.Problem(model, final_time=1)
    assert DisplayFormatter().format(problem) == ({}, {})
    assert shown == [{"text/plain": repr(problem), "text/latex": problem._repr_latex_()}]


def test_the_printer_loads_late_and_without_sympy():
    code = """
import sys, epiocp
problem = epiocp.load("seiqrs")
assert not [name for name in sys.modules if "._latex_" in name]
problem.latex()
assert "sympy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
