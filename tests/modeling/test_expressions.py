"""Symbols behave as numbers do, or say why they cannot."""

import copy
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy

import epiocp as ep
from epiocp.modeling._sympy import to_sympy

X, Y, GROUP = 0.3, 1.7, np.array([0.5, 2.0, 1.25])
MATRIX = np.array([[1.0, 2, 0], [0, 3, 4], [5, 0, 6]])

pytestmark = pytest.mark.filterwarnings("error")


def still():
    """A model whose states keep the values above."""
    model = ep.Model()
    symbols = model.states(x=X, y=Y, g=GROUP)
    model.equations(x=0, y=0, g=0)
    return model, *symbols


MODEL, x, y, g = still()
RUN = ep.Problem(MODEL, final_time=1).simulate()

UNARY = "exp expm1 log log1p log2 log10 exp2 sqrt square reciprocal sin cos tan arcsin arccos arctan sinh cosh tanh"
FORMULAS = [
    *(f"np.{name}(x)" for name in UNARY.split()),
    "2 - x + y / 3 - 4 / y * +x",
    "-x**2 + (-x) ** 2 + 2**-y + y**x",
    "abs(x - y) + np.abs(-x) + np.fabs(x)",
    "np.minimum(x, y) + 10 * np.maximum(1, x)",
    "np.clip(y, 0, 1) + np.clip(x, 0.5, None) + np.clip(y, None, x)",
    "np.float64(2) * x + np.int64(3) ** y + np.array(2.0) / y + np.float32(0.5) * y",
    "x * Fraction(1, 3) + y * np.True_",
    "sum([x, y]) + np.sum([x, y]) + np.exp([x, y]).sum() + np.sqrt(np.array([x, y])) @ [1, 2]",
    "g.sum() + g.mean() + np.prod(g) + g.max() - np.min(g)",
    "(MATRIX @ g) @ np.log(g) + (g @ MATRIX)[1] + MATRIX.dot(g)[2] + np.dot(g, g)",
    "np.cumsum(g)[-1] + np.diff(g)[0] + np.roll(g, 1)[0] + np.outer(g, g)[0, 2] + np.linalg.norm(g)",
    "(x * g + [1, 2, 3] - GROUP / g + np.minimum(g, 1) + np.clip(g, 1, y)).sum()",
    "np.concatenate([g, g[:1]]).sum() + (MATRIX * g).sum(axis=0)[1] + np.average(g, weights=[1, 2, 3])",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_has_the_value_that_numpy_gives_on_numbers(formula):
    names = {"np": np, "Fraction": Fraction, "MATRIX": MATRIX, "GROUP": GROUP}
    expected = eval(formula, names | {"x": X, "y": Y, "g": GROUP})
    expr = eval(formula, names | {"x": x, "y": y, "g": g})
    numbers = {sympy.Symbol(name): value for name, value in RUN.values.items()}
    forms = {
        "NumPy": RUN.evaluate(expr, 0).iloc[0],
        "CasADi": ep.Problem(MODEL, running_cost=expr, final_time=1).simulate().cost,
        "SymPy": float(to_sympy([expr])[0].subs(numbers)),
        "text": RUN.evaluate(str(expr), 0).iloc[0],
        "pickle": RUN.evaluate(pickle.loads(pickle.dumps(expr)), 0).iloc[0],
    }
    assert forms == pytest.approx(dict.fromkeys(forms, expected), rel=1e-8)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: math.exp(x), r"`x` is symbolic.*np\.exp"),
        (lambda: float(x + y), r"`x \+ y` is symbolic"),
        (lambda: int(x), "`x` is symbolic"),
        (lambda: np.interp(x, [0, 1], [1, 2]), "model.series"),
        (lambda: 1 if x else 0, "`x` is symbolic, so `if`"),
        (lambda: 1 if x > 2 else 0, "`x >= 2` is a constraint.*piecewise"),
        (lambda: np.where(x > 2, 1, 0), "`x >= 2` is a constraint"),
        (lambda: max(x, 0), "`x <= 0` is a constraint.*np.maximum"),
        (lambda: 0 <= x <= 1, "`x >= 0`.*two constraints"),
        (lambda: 0 <= g <= 1, r"`g\[0\] >= 0`.*two constraints"),
        (lambda: 0 <= ep.total(x) <= 1, "two constraints"),
        (lambda: (x <= 1) & (y <= 1), "`x <= 1`.*a list or a dict"),
        (lambda: y * (x > 1), "x >= 1.*not a number"),
        (lambda: (x > 1) / 2, "`x >= 1` is a constraint, not a number"),
        (lambda: x != 1, "not a constraint"),
        (lambda: x ^ 2, r"`x`.*\*\*"),
        (lambda: 2 ^ x, r"`x`.*\*\*"),
        (lambda: x % 7, "`x`.*piecewise"),
        (lambda: np.round(x), "`x` cannot be rounded"),
        (lambda: math.trunc(x), "`x` cannot be rounded"),
        (lambda: np.heaviside(0, x), "np.heaviside cannot take the symbolic `x`"),
        (lambda: x * math.nan, "nan"),
        (lambda: x * 10**400, "finite"),
        (lambda: x * 1j, "1j"),
        (lambda: x * np.ma.masked_array([1, 2], [False, True]), "nan"),
        (lambda: x * np.timedelta64(3, "ns"), "timedelta"),
        (lambda: pd.Series([1.0, 2.0]) * x, "model.series"),
        (lambda: x <= ep.Free(0, 1), "ep.Free is the value of a parameter"),
        (lambda: g + np.ones(2), r"\(3,\) and \(2,\)"),
        (lambda: np.ones((2, 2)) @ g, r"\(2, 2\) and \(3,\)"),
        (lambda: np.add(g, 1, where=[True, False, True]), "part of a group"),
        (lambda: ep.total(x) ** 2, r"`total\(x\)` can only be added"),
        (lambda: ep.total(x) / ep.total(y), "can only be added"),
        (lambda: ep.total(x) + None, "None"),
        (lambda: ep.total(x) <= y, "not with `y`"),
        (lambda: ep.total(g) <= [1, 2], r"\(3,\) and \(2,\)"),
        (lambda: ep.at_end(x), "must be a comparison"),
        (lambda: ep.at(1, ep.at_end(x <= 1)), "already says when"),
        (lambda: ep.at(math.nan, x <= 1), "finite"),
    ],
)
def test_what_a_symbol_cannot_do_is_explained(mistake, message):
    with pytest.raises(ep.ModelError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("constraint", "text"),
    [
        (x**2 >= 0, "x**2 >= 0"),  # CasADi folds this one to 1
        (x - x == 0, "x - x == 0"),
        (np.float64(5) >= x, "x <= 5"),
        (np.float64(5) == x, "x == 5"),
        (x < Decimal("0.5"), "x <= 0.5"),
        ((GROUP >= g)[1], "g[1] <= 2"),
        (ep.at(3, g <= x)[2], "at(3, g[2] <= x)"),
        (ep.at_end(x + y == 1), "at_end(x + y == 1)"),
        (ep.total(g)[1] <= 4, "total(g[1]) <= 4"),
    ],
)
def test_comparisons_make_constraints_and_fold_nothing(constraint, text):
    assert repr(constraint) == text


@pytest.mark.parametrize(
    ("constraint", "slack"),
    [
        (2 * ep.total(x) + 1 <= 5, 5 - (2 * X + 1)),
        (3 - ep.total(x) / 2 >= ep.total(y), 3 - X / 2 - Y),
        (sum([ep.total(x), ep.total(y)]) <= 9, 9 - X - Y),
        ((ep.total(g) - [1, 2, 3]).sum() <= 9, 15 - GROUP.sum()),
        (np.sum(ep.total(g) + 1) <= 9, 6 - GROUP.sum()),
        ((GROUP * ep.total(x) + 1)[1] >= 0, 2 * X + 1),
    ],
)
def test_totals_are_linear(constraint, slack):
    left, right = RUN.total(constraint.left), RUN.evaluate(constraint.right, 0).iloc[0]
    assert (right - left) * (1 if constraint.sense == "<=" else -1) == pytest.approx(slack)


def test_adding_in_place_leaves_the_models_symbols_alone():
    model, _, _, group = still()
    force = group
    force += 1
    force[0] = 0
    assert list(map(str, group)) == list(map(str, model["g"])) == ["g[0]", "g[1]", "g[2]"]


def test_a_sum_deeper_than_pythons_stack():
    expr = sum([x] * 20_000)
    assert len(str(expr)) < 500
    assert RUN.evaluate(copy.deepcopy(pickle.loads(pickle.dumps(expr))), 0).iloc[0] == pytest.approx(20_000 * X)


def test_names_that_mean_something_else_to_sympy():
    names = ["S", "E", "I", "N", "Q", "beta", "gamma", "lambda"]
    converted = to_sympy([math.prod(ep.Model().parameters(**dict.fromkeys(names, 1)))])[0]
    assert converted == math.prod(map(sympy.Symbol, names))


def test_text_is_arithmetic_as_papers_write_it():
    assert RUN.evaluate("x(t)^2 + ln(y) + g[1] + sum(g)", 0).iloc[0] == pytest.approx(X**2 + math.log(Y) + 5.75)


@pytest.mark.parametrize("text", ["print(1)", "x.real", "2 x", "x(y + 1)", "'a'", "z", "", "1e999", "1" + "0" * 400])
def test_other_text_is_refused_and_never_run(text, capsys):
    with pytest.raises(ep.ModelError):
        RUN.evaluate(text)
    assert capsys.readouterr().out == ""
