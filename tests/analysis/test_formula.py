"""R0 in closed form, against formulas derived by hand, and against its number at other values."""

import pickle
import re
from functools import cache

import numpy as np
import pytest
import sympy
from formula_models import CASES, MU, Case, each, groups

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


@cache
def derived(name):
    model, values = CASES[name].build()
    return model, values, ep.r0_formula(model)


def parsed(text):
    names = set(re.findall(r"\b[A-Za-z]\w*", text)) - {"sqrt", "exp", "Max"}
    return sympy.sympify(text, locals={name: sympy.Symbol(name) for name in names})


def value(formula, values):
    return float(formula.xreplace({sympy.Symbol(name): sympy.Float(number) for name, number in values.items()}))


def assert_holds_elsewhere(formula, model, values, by_hand=None):
    random = np.random.default_rng(1)
    for _ in range(3):
        other = {name: number if number > 1 else random.uniform(0.02, 0.95) for name, number in values.items()}
        assert value(formula, other) == pytest.approx(ep.r0(model.with_values(**other)), rel=1e-9)
        if by_hand:
            assert value(formula, other) == pytest.approx(value(parsed(by_hand), other), rel=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_formula_is_right_and_short(name):
    case = CASES[name]
    model, values, formula = derived(name)
    by_hand = case.r0 and case.written_out(case.r0)
    assert_holds_elsewhere(formula, model, values, by_hand)
    assert not re.search(r" - 1\)|^-|\(-[^m]|\d{6}|\b1\.0\b", str(formula))
    if by_hand:
        assert sympy.count_ops(formula) <= 1.5 * sympy.count_ops(parsed(by_hand))


@pytest.mark.parametrize(
    "name",
    [
        "SEIR",
        "stages",
        "stages with deaths",
        "SEIAR",
        "leaky vaccine that wanes",
        "vaccination at birth",
        "masks",
        "cholera",
        "relapse",
        "TB, fast and slow",
        "vertical transmission",
        "Ebola with funerals",
        "HIV by stages",
        "logistic hosts",
        "a delay",
        "Ross-Macdonald with latency",
        "vectors and two kinds of case",
        "West Nile",
        "two sexes",
        "two strains",
        "co-infection",
        "three patches in a row",
        "separable mixing",
        "proportionate mixing",
        "preferred mixing",
    ],
)
def test_it_is_the_expression_that_one_would_type(name):
    assert derived(name)[2] == parsed(CASES[name].r0)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("masks", "beta*(1 - eps*u)/gamma"),
        ("deaths as a number", "beta*sigma/((gamma + 3.914e-5)*(sigma + 3.914e-5))"),
        ("a vaccine and numbers", "beta*(0.3*v + 0.01004)/((gamma + 3.914e-5)*(v + 0.01004))"),
        ("shares as numbers", "0.3*beta*(1 - 0.8*u)/(gamma + 0.02) + 0.35*beta*(1 - 0.8*u)/rho"),
        ("vectors and numbers", "sqrt(42*b*c/m)"),
        ("contacts as numbers", "7.783*beta/gamma"),
    ],
)
def test_how_it_prints(name, text):
    assert str(derived(name)[2]) == text


@pytest.mark.parametrize(
    ("transmission", "recovery", "text"),
    [
        ("beta", "1/14", "14*beta"),
        ("beta", "gamma + 1/14", "beta/(gamma + 1/14)"),
        ("beta/1000", "gamma + 0.123456", "beta/(1000*(gamma + 0.123456))"),
        ("(1 - MU)*beta", "gamma", "0.99996*beta/gamma"),
        ("(1 - u/7.3)*beta", "gamma", "beta*(1 - 0.137*u)/gamma"),
        ("0.2*(1 - u)", "gamma", "0.2*(1 - u)/gamma"),
        ("(1 - p - q)*beta", "gamma", "beta*(1 - p - q)/gamma"),
        ("beta", "mu + (1 - eps*u)*gamma", "beta/(gamma*(1 - eps*u) + mu)"),
    ],
)
def test_numbers_and_shares_read_as_they_were_typed(transmission, recovery, text):
    model, _ = Case("I", f"S > I: ({transmission})*S*I; I > R: ({recovery})*I").build()
    assert str(ep.r0_formula(model)) == text


INFECTION = "S > I: beta*S*I; I >: g*I;"
VACCINATION = "S > V: v*S; V > S: w*V;"


@pytest.mark.parametrize(
    ("flows", "dying", "text"),
    [
        (
            "> S: (1-p)*L; > V: p*L; V > S: w*V; S > I: beta*S*I/(S+V); V > I: (1-e)*beta*V*I/(S+V); I >: g*I",
            "S V",
            "beta*(mu*(1 - e*p) + w)/(g*(mu + w))",
        ),
        ("> S: s; S > I: k*S*I; I >: c*I + q*S*I", "S", "k*s/(c*mu + q*s)"),
        (
            INFECTION + "> S: L; S > V: a*S; V > W: b*V; W > S: w*W",
            "S V W",
            "L*beta*(b + mu)*(mu + w)/(g*mu*(a*b + a*(mu + w) + (b + mu)*(mu + w)))",
        ),
        (INFECTION + "> S: L + B*S; S >: d*S*S", "S", "beta*(B - mu + sqrt(4*L*d + (B - mu)**2))/(2*d*g)"),
        (
            INFECTION + "> S: L; S > V: v*S/(1 + k*S); V > S: w*V",
            "S V",
            "beta*(sqrt(4*L*k*mu*(mu + w)**2 + (mu*(mu + v + w) - L*k*(mu + w))**2)"
            " - (mu*(mu + v + w) - L*k*(mu + w)))/(2*g*k*mu*(mu + w))",
        ),
        (
            INFECTION + VACCINATION + "> S: B*(S+V); S >: d*(S+V)*S; V >: d*(S+V)*V",
            "S V",
            "beta*(B - mu)*(B + w)/(d*g*(B + v + w))",
        ),
        (
            INFECTION + VACCINATION + "> S: B*(S+V)*exp(-a*(S+V))",
            "S V",
            "beta*(mu + w)*log(B/mu)/(a*g*(mu + v + w))",
        ),
        (INFECTION + "> S: B*S*(1 - (S/K)**theta)", "S", "K*beta*((B - mu)/B)**(1/theta)/g"),
        (INFECTION + "> S: B*exp(-a*S)", "S", "beta*LambertW(B*a/mu)/(a*g)"),
        (INFECTION + "> S: B; S >: d*S**3", "S", None),
    ],
)
def test_the_disease_free_state_keeps_its_brackets(flows, dying, text):
    model, values = Case("I", flows, dying=dying, values={"B": 2.0} if "B" in flows else {}).build()
    formula = ep.r0_formula(model)
    assert_holds_elsewhere(formula, model, values)
    assert text is None or str(formula) == text


def test_whole_numbers_stay_whole_in_a_difference():
    model, values = Case("I", "S > I: (10*(g + mu) - 7*(g + a))*S*I; I > R: r*I", values={"mu": 2.0}).build()
    formula = ep.r0_formula(model)
    assert "/7" not in str(formula)
    assert_holds_elsewhere(formula, model, values)


def all_connected(count):
    moves = ";".join(f"S{i} > S{j}: k{i}{j}*S{i}" for i in range(count) for j in range(count) if i != j)
    return Case("I", f"{moves}; I >: g*I;" + each("> S#: L#; S# >: m#*S#; S# > I: b#*S#*I", count))


def test_large_disease_free_states():
    vaccinated_groups = Case("I", "I >: g*I;" + each("S# > V#: v#*S#; V# > S#: w*V#; S# > I: b#*S#*I", 16))
    for case in (all_connected(5), vaccinated_groups):
        model, values = case.build()
        assert_holds_elsewhere(ep.r0_formula(model), model, values)


def test_a_formula_that_does_not_hold_with_the_controls_off_says_so():
    model = ep.Model()
    S, V, I = model.compartments(S=0.6, V=0.4, I=0)
    beta, gamma = model.parameters(beta=0.3, gamma=0.1)
    model.flow(S, I, beta * S * I)
    model.flow(V, I, 0.5 * beta * V * I)
    model.flow(I, None, gamma * I)
    model.flow(V, S, model.control("waning") * V)
    model.infected(I)
    with pytest.warns(UserWarning, match="derived with `waning` on.* then 2.4.*waning=0"):
        assert str(ep.r0_formula(model)) == "beta/gamma"
    assert str(ep.r0_formula(model, waning=0)) == "0.8*beta/gamma"


def test_a_number_that_prints_short_is_held_in_full():
    model, values, formula = derived("deaths as a number")
    assert r"\gamma + 3.914 \cdot 10^{-5}" in sympy.latex(formula)
    assert "3.914e-5" in sympy.pretty(formula)
    assert {float(number) for number in formula.atoms(sympy.Float)} == {MU}
    function = sympy.lambdify(sympy.symbols(list(values)), formula)
    assert function(*values.values()) == pytest.approx(ep.r0(model), rel=1e-12)


@pytest.mark.parametrize("name", ["masks", "deaths as a number", "vectors and numbers", "Zika"])
def test_it_serves_as_any_other_expression(name):
    model, values, formula = derived(name)
    stored = pickle.dumps(formula)
    assert b"epiocp" not in stored
    for same in (pickle.loads(stored), sympy.simplify(formula), sympy.sympify(sympy.srepr(formula))):
        assert float(same.subs(values)) == pytest.approx(ep.r0(model), rel=1e-12)
    for parameter, index in ep.sensitivity_indices(model).items():
        elasticity = formula.diff(sympy.Symbol(parameter)) * values[parameter] / formula
        assert value(elasticity, values) == pytest.approx(index, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "coincidence"),
    [
        ("SEIAR", {"p": 1}),
        ("SEIAR", {"p": 0, "kappa": 1}),
        ("two groups", dict.fromkeys(["b00", "b01", "b10", "b11"], 0.3)),
        ("two groups", {"b01": 0, "b10": 0}),
        ("three patches in a row", {"k": 0}),
        ("a discriminant that is a square", {"a": 0, "b": 0}),
        ("three groups with a quadratic factor", {"k": 0}),
        ("Zika", {"beta": 0}),
        ("Zika", {"beta": 1e-18}),
        ("two strains", {"b0": 0.3, "b1": 0.3, "g0": 0.1, "g1": 0.1}),
        ("relapse", {"rho": 0}),
    ],
)
def test_a_coincidence_among_the_values_does_not_enter_the_formula(name, coincidence):
    model, values, _ = derived(name)
    assert_holds_elsewhere(ep.r0_formula(model.with_values(**coincidence)), model, values)


def test_a_maximum_of_parameters_is_not_mistaken_for_one_of_its_sides():
    model, values = groups(2, lambda i, j: [["a", "k"], ["k", "maximum(a, 0.1*b)"]][i][j]).build()
    other = values | {"a": 0.01, "b": 0.9}
    assert value(ep.r0_formula(model), other) == pytest.approx(ep.r0(model.with_values(**other)))


def test_a_parameter_may_be_negative():
    model, values = groups(2, lambda i, j: f"-s*b{i}{j}", values={"s": -0.5}).build()
    assert value(ep.r0_formula(model), values) == pytest.approx(ep.r0(model))


def test_a_strain_that_is_always_the_weaker_is_left_out():
    model, _ = Case("I J", "S > I: 0.5*beta*S*I; S > J: beta*S*J; I > R: gamma*I; J > R: gamma*J").build()
    assert str(ep.r0_formula(model)) == "beta/gamma"


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (groups(3, lambda i, j: f"b{i}{j}"), "degree 3, .* cannot be factored"),
        # Two of the five groups are alike, and two more infect alike.
        (groups(5, lambda i, j: f"b{min(i, 3)}{min(j, 2)}"), "degree 3, .* cannot be factored"),
        (groups(6, lambda i, j: f"b{i}{j}" if (i + j) % 2 else 0), "degree 6, .* cannot be factored"),
        (groups(17, lambda i, j: f"b{i}" if abs(i - j) <= 1 and j else "k"), "degree 1[67], .* too large to factor"),
        (
            Case(each("I#", 13, " "), "S > I0: beta*S*I0;" + each("I# > I@: k#*I#; I# > R: g*I#", 13)),
            "back and forth among 13 compartments",
        ),
        (all_connected(6), "disease-free state are too large"),
        (Case("I", INFECTION + "> S: L; S >: d*S**5", dying="S"), "no closed form was found for the disease-free `S`"),
    ],
)
def test_a_refusal_gives_the_true_reason(case, reason):
    with pytest.raises(ep.ModelError, match=reason):
        ep.r0_formula(case.build()[0])


@pytest.mark.parametrize("seed", range(25))
def test_random_models(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 6))

    def rate():
        forms = ["#", "#", "p*#", "(1 - p)*#", "(1 - eps*u)*#", "0.3", "1/7.3", "#*exp(-mu*tau)", "#/(1 + k0)"]
        return random.choice(forms).replace("#", f"k{random.integers(4)}")

    flows = ["> S: Lambda", "S > V: v*S", "V > S: 0.0123*V"]
    for source in ("S", "S", "V"):  # two kinds of new case, so at most a quadratic
        flows.append(f"{source} > I{random.integers(2)}: {rate()}*{source}*I{random.integers(count)}")
    for _ in range(count + 1):
        i, j = random.choice(count, 2, replace=False)
        flows.append(f"I{i} > I{j}: {rate()}*I{i}")
    infected = each("I#", count, " ")
    model, values = Case(infected, ";".join(flows), dying=f"S V {infected}").build()
    assert_holds_elsewhere(ep.r0_formula(model), model, values)
