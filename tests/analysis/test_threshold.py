"""R0 of textbook models however they are written, and the refusals where the method does not apply."""

import numpy as np
import pytest
import sympy
from equivalent_models import draw, ways, write

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def model_of(initial, values, equations, **new_infections):
    """From text. The infected are the keys of `new_infections`, in which "0" is none."""
    model = ep.Model()
    names = dict(zip(initial, model.compartments(**initial), strict=True))
    names |= dict(zip(values, model.parameters(**values), strict=True)) | {"exp": np.exp}
    model.equations(**{name: eval(text, names) for name, text in equations.items()})
    model.infected(*new_infections, new_infections={name: eval(text, names) for name, text in new_infections.items()})
    return model


@pytest.mark.parametrize("seed", [*range(40), 504, 1243, 1248])
def test_equivalent_ways_of_writing_a_model_give_one_r0_or_a_true_refusal(seed):
    book = draw(seed)
    expected = book.r0()
    random = np.random.default_rng(seed)
    indices = ep.sensitivity_indices(write(book, random, by_flows=True))
    for way, arguments in ways(book).items():
        model = write(book, random, **arguments)
        if arguments.get("eliminated") in book.infected:
            with pytest.raises(ep.ModelError, match="write that one out"):
                ep.r0(model)
            continue
        assert ep.r0(model) == pytest.approx(expected, rel=1e-9), way
        if arguments.keys().isdisjoint({"eliminated", "literal"}):
            assert ep.sensitivity_indices(model).to_dict() == pytest.approx(indices.to_dict(), abs=1e-7), way


@pytest.mark.parametrize("seed", range(100, 120))
def test_r0_is_one_where_the_leading_eigenvalue_is_zero(seed):
    book = draw(seed)
    random = np.random.default_rng(seed)
    usable = [arguments for arguments in ways(book).values() if arguments.get("eliminated") not in book.infected]
    model = write(book, random, **random.choice([arguments for arguments in usable if "literal" not in arguments]))
    critical = book.values["beta"] / book.r0()  # by the leading eigenvalue
    frame = ep.r0_map(model, {"beta": critical * np.array([0.99, 1, 1.01])}).to_frame()
    np.testing.assert_allclose(frame["R0"], [0.99, 1, 1.01], rtol=1e-9)


# Initial values, parameters, equations, new infections, and the published R0.
TEXTBOOK = {
    "a vaccine that wanes, with nobody being vaccinated": (
        {"S": 5000, "V": 3000, "I": 50},
        {"L": 0.4, "mu": 4e-5, "beta": 4e-5, "e": 0.6, "g": 0.2, "w": 0.005},
        {"S": "L - beta*S*I - mu*S + w*V", "V": "-((1-e)*beta*I + w + mu)*V", "I": "beta*I*(S + (1-e)*V) - (g + mu)*I"},
        {"I": "beta*I*(S + (1-e)*V)"},
        "beta*L/mu/(g + mu)",
    ),
    "two doses": (
        {"S": 10, "V": 700, "W": 280, "I": 10},
        {"L": 20, "mu": 0.02, "beta": 1e-3, "a": 0.1, "b": 0.3, "w": 0.05, "e": 0.4, "g": 0.2},
        {
            "S": "L - beta*S*I - (a + mu)*S + w*W",
            "V": "a*S - (e*beta*I + b + mu)*V",
            "W": "b*V - (w + mu)*W",
            "I": "beta*I*(S + e*V) - (g + mu)*I",
        },
        {"I": "beta*I*(S + e*V)"},
        "beta*L*(w + mu)*(b + mu + e*a)/((a + mu)*(b + mu)*(w + mu) - a*b*w)/(g + mu)",
    ),
    "maternal immunity, from mothers who were never infected": (
        {"M": 0.2, "S": 0.1, "I": 0.01, "R": 0.69},
        {"mu": 0.02, "d": 2, "beta": 300, "g": 50},
        {"M": "mu*R - (d + mu)*M", "S": "mu*(M + S + I) + d*M - beta*S*I - mu*S", "I": "beta*S*I - (g + mu)*I"}
        | {"R": "g*I - mu*R"},
        {"I": "beta*S*I"},
        "beta/(g + mu)",
    ),
    "tuberculosis with treatment": (
        {"S": 600, "E": 200, "I": 20, "T": 180},
        {"b": 15, "d": 0.015, "b1": 13, "b2": 6, "v": 0.01, "r1": 0.5, "r2": 1, "p": 0.3},
        {
            "S": "b - d*S - b1*S*I/(S+E+I+T)",
            "E": "(b1*S + b2*T)*I/(S+E+I+T) - (d + v + r1)*E + p*r2*I",
            "I": "v*E - (d + r2)*I",
            "T": "r1*E + (1-p)*r2*I - d*T - b2*T*I/(S+E+I+T)",
        },
        {"E": "(b1*S + b2*T)*I/(S+E+I+T)", "I": "0"},
        "b1*v/((d + v + r1)*(d + r2) - v*p*r2)",
    ),
    "Ross and Macdonald, in shares": (
        {"x": 0.1, "y": 0.02},
        {"m": 10, "a": 0.3, "b": 0.5, "c": 0.4, "r": 0.02, "g": 0.1},
        {"x": "m*a*b*y*(1 - x) - r*x", "y": "a*c*x*(1 - y) - g*y"},
        {"x": "m*a*b*y*(1 - x)", "y": "a*c*x*(1 - y)"},
        "sqrt(m*a**2*b*c/(r*g))",
    ),
    "mosquitoes with an aquatic stage": (
        {"S": 900, "I": 100, "A": 5, "X": 0, "Y": 1},
        {"f": 6, "K": 3000, "n": 0.08, "ma": 0.25, "mv": 0.1, "bh": 3e-4, "bv": 3e-4, "g": 0.3},
        {
            "S": "-bh*S*Y",
            "I": "bh*S*Y - g*I",
            "A": "f*(1 - A/K)*(X + Y) - (n + ma)*A",
            "X": "n*A - bv*I*X - mv*X",
            "Y": "bv*I*X - mv*Y",
        },
        {"I": "bh*S*Y", "Y": "bv*I*X"},
        "sqrt(1000*bh*bv*K*(n/mv - (n + ma)/f)/(g*mv))",
    ),
    "a virus within its host": (
        {"T": 500, "I": 10, "V": 1e3, "Z": 4},
        {"s": 10, "d": 0.01, "k": 2.4e-5, "a": 0.24, "n": 900, "c": 2.4, "h": 0.1, "q": 0.05},
        {"T": "s - d*T - k*T*V", "I": "k*T*V - a*I - h*Z*I", "V": "n*a*I - c*V - k*T*V", "Z": "q*I - h*Z"},
        {"I": "k*T*V", "V": "0"},
        "k*s*n/(d*c + k*s)",
    ),
    "rabies in foxes": (
        {"S": 0.1, "E": 0.2, "I": 0.1},
        {"a": 1, "b": 0.5, "K": 2, "beta": 80, "s": 13, "m": 73},
        {
            "S": "(a - b)*S*(1 - (S+E+I)/K) - beta*S*I",
            "E": "beta*S*I - (s + b + (a - b)*(S+E+I)/K)*E",
            "I": "s*E - (m + b + (a - b)*(S+E+I)/K)*I",
        },
        {"E": "beta*S*I", "I": "0"},
        "beta*K*s/((s + a)*(m + a))",
    ),
    "awareness that fades": (
        {"S": 300, "A": 600, "I": 100, "M": 5},
        {"beta": 5e-4, "e": 0.2, "k": 0.01, "f": 0.05, "g": 0.2, "r": 0.02, "d": 0.1},
        {
            "S": "g*I - beta*S*I - k*M*S + f*A",
            "A": "k*M*S - f*A - e*beta*A*I",
            "I": "beta*(S + e*A)*I - g*I",
            "M": "r*I - d*M",
        },
        {"I": "beta*(S + e*A)*I"},
        "1000*beta/g",
    ),
    "quarantine of the susceptible": (
        {"S": 100, "Q": 850, "I": 10, "R": 40},
        {"beta": 0.6, "q": 0.1, "w": 0.07, "g": 0.2},
        {"S": "w*Q - q*S - beta*S*I/(S+I+R)", "Q": "q*S - w*Q", "I": "beta*S*I/(S+I+R) - g*I", "R": "g*I"},
        {"I": "beta*S*I/(S+I+R)"},
        "beta/g",
    ),
    "a closed SIR without S": (
        {"I": 10, "R": 300},
        {"beta": 0.5, "g": 0.2},
        {"I": "beta*(1000 - I - R)*I/1000 - g*I", "R": "g*I"},
        {"I": "beta*(1000 - I - R)*I/1000"},
        "beta/g",
    ),
    "births that balance deaths, under vaccination": (
        {"S": 500, "V": 490, "I": 10, "N": 1000},
        {"b": 0.02, "mu": 0.02, "v": 0.03, "beta": 0.5, "g": 0.1},
        {"S": "b*N - (mu + v)*S - beta*S*I/N", "V": "v*S - mu*V", "I": "beta*S*I/N - (g + mu)*I", "N": "(b - mu)*N"},
        {"I": "beta*S*I/N"},
        "beta*b/((b + v)*(g + mu))",
    ),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_models(name):
    initial, values, equations, new_infections, text = TEXTBOOK[name]
    model = model_of(initial, values, equations, **new_infections)
    symbols = {name: sympy.Symbol(name) for name in values}
    published = sympy.sympify(text, locals=symbols)
    assert ep.r0(model) == pytest.approx(float(published.subs(values)), rel=1e-9)

    other_values = {name: value * (0.8 + 0.01 * k) for k, (name, value) in enumerate(values.items())}
    assert float(ep.r0_formula(model).subs(other_values)) == pytest.approx(float(published.subs(other_values)))
    indices = {name: float((published.diff(s) * s / published).subs(values)) for name, s in symbols.items()}
    assert ep.sensitivity_indices(model).to_dict() == pytest.approx(indices, abs=1e-8)


def relapse_without_r(mu=0.02):
    equations = {"S": "mu - beta*S*I - mu*S", "I": "beta*S*I + r*(1 - S - I) - (0.2 + mu)*I"}
    return model_of({"S": 0.9, "I": 0.1}, {"beta": 0.15, "r": 0.05, "mu": mu}, equations, I="beta*S*I")


def sir(values=None, infection="beta*S*I", **changes):
    equations = {"S": f"0.2*I - {infection}", "I": f"{infection} - 0.2*I"} | changes
    initial = dict.fromkeys(equations, 0.1) | {"S": 0.9}
    return model_of(initial, {"beta": 0.5} | (values or {}), equations, I=infection)


def with_infected(model, *infected, **new_infections):
    model.infected(*infected, new_infections={name: rate(model) for name, rate in new_infections.items()})
    return model


def mass_action(model):
    return model["beta"] * model["S"] * model["I"]


@pytest.mark.parametrize(
    ("model", "at", "message"),
    [
        (relapse_without_r(), None, "`I` gains as `S` falls.*write that one out"),
        (relapse_without_r(), {"S": 1}, "write that one out"),
        (sir(infection="S*(beta*I + 0.001)"), None, "no disease-free state.*`I` still changes by 0.001"),
        (sir(infection="S*(beta*I + 0.001)"), {"S": 1}, "no disease-free state"),
        (sir(infection="beta*S*B", B="I - B"), None, "passes through `B`"),
        (sir(infection="beta*S*B/(S + I)", B="I - B"), None, "passes through `B`"),
        (
            with_infected(sir(J="S*J - 0.2*J"), "I", "J", I=mass_action),
            None,
            "without new infections, `J` grows.*new_infections",
        ),
        (
            with_infected(sir(I="-0.1*E - 0.2*I", E="beta*S*I - 0.1*E"), "E", "I", E=mass_action),
            {"S": 1},
            "`I` falls as `E` rises",
        ),
    ],
)
def test_where_the_method_does_not_apply_it_says_what_to_write(model, at, message):
    for analysis in (ep.r0, ep.r0_formula, ep.sensitivity_indices):
        with pytest.raises(ep.ModelError, match=message):
            analysis(model, at=at)
    with pytest.raises(ep.ModelError, match=message):
        ep.r0_map(model, {"beta": [0.5, 0.6]}, at=at)


@pytest.mark.parametrize("mu", [0.02, 4e-5])
def test_a_diagram_has_one_threshold_where_terms_cancel(mu):
    diagram = ep.bifurcation(relapse_without_r(mu), "beta", (mu, 20 * mu))
    assert diagram.points["beta"].tolist() == pytest.approx([0.2 + mu - 0.2 * 0.05 / (0.05 + mu)], rel=1e-6)
    assert diagram.direction == "forward"
    assert diagram.to_frame()["R0"].isna().all()

    diagram = ep.bifurcation(sir(infection="S*(1 - exp(-beta*I))"), "beta", (0.1, 1))
    assert diagram.points[["beta", "R0"]].to_numpy().ravel() == pytest.approx([0.2, 1], rel=1e-7)


def closed_with_a_vaccine(recover_to="S", **initial):
    model = ep.Model()
    S, V, I, R = model.compartments(**{"S": 600, "V": 300, "I": 0, "R": 0} | initial)
    beta, leak = model.parameters(beta=0.5, leak=0.2)
    model.flow(S, I, beta * S * I / (S + V + I + R))
    model.flow(V, I, leak * beta * V * I / (S + V + I + R))
    model.flow(I, recover_to, 0.2 * I)
    model.flow(R, S, 0.01 * R)
    model.infected(I)
    return model


@pytest.mark.parametrize("recover_to", "SR")
def test_in_a_closed_population_those_who_start_vaccinated_stay_so(recover_to):
    model = closed_with_a_vaccine(recover_to)
    model.flow("S", "V", model.control("v") * model["S"])
    assert ep.r0(model) == pytest.approx(2.5 * (2 + 0.2) / 3)
    with pytest.warns(
        UserWarning, match=r"before that, at S = 600, V = 300, .* with S = 0, V = 900, it would be 0\.5\."
    ):
        assert ep.r0(model, v=0.01) == pytest.approx(2.5 * (2 + 0.2) / 3)


def test_susceptibles_that_may_be_the_recovered_are_said():
    with pytest.warns(UserWarning, match="people in `S` have been infected before. .* at S = 600, V = 300"):
        assert ep.r0(closed_with_a_vaccine()) == pytest.approx(2.5 * (2 + 0.2) / 3)
    assert ep.r0(closed_with_a_vaccine(V=0)) == pytest.approx(2.5)


def test_a_formula_that_rests_on_a_value_of_zero_says_so():
    model = closed_with_a_vaccine("R")
    (waning,) = model.parameters(waning=0)
    model.flow("V", "S", waning * model["V"])
    with pytest.warns(UserWarning, match="takes the total of .* as constant.*`waning`"):
        ep.r0_formula(model)


def test_groups_that_tie_have_indices_by_what_they_share():
    model = ep.Model()
    S, I = model.compartments(S=[0.99, 1], I=[0.01, 0])
    beta, gamma, k = model.parameters(beta=0.5, gamma=[0.25, 0.25], k=0.1)
    model.flow(S, I, beta * S * I)
    model.flow(S[1], I[1], k * S[1] * I[0])
    model.flow(I, None, gamma * I)
    model.infected(I)
    with pytest.warns(UserWarning, match=r"index of `gamma\[0\]`, `gamma\[1\]` is NaN"):
        indices = ep.sensitivity_indices(model)
    assert indices.dropna().to_dict() == pytest.approx({"beta": 1, "k": 0})
    assert len(indices.plot().axes[0].patches) == 1


def test_a_delay_that_overturns_the_threshold_is_said():
    """I' = 0.1 I - 0.2 I(t - lag) oscillates ever wider beyond a lag of π / (3 √0.03)."""
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.1)
    (lag,) = model.parameters(lag=6)
    model.equations(S=1 - S - 0.1 * S * I, I=0.1 * S * I - 0.2 * model.delayed(I, lag))
    model.infected(I, new_infections={"I": 0.1 * S * I})
    assert ep.r0(model) == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="R0 is 0.5, yet a few cases grow"):
        ep.r0(model.with_values(lag=6.1))


def test_a_total_of_the_infected_as_a_state_is_a_threshold_too():
    equations = {"S": "1 - S - beta*S*I", "T": "beta*S*I - 0.2*I", "I": "0.3*(T - I) - 0.2*I"}
    model = model_of({"S": 0.9, "T": 0.1, "I": 0.05}, {"beta": 0.5}, equations, T="beta*S*I", I="0")
    assert ep.r0(model) == pytest.approx(2.5)


def test_the_co_infected_count_towards_a_closed_population():
    first, second = "3*(I + C)", "2*(J + C)"
    equations = {
        "S": f"I + J + C - ({first} + {second})*S",
        "I": f"{first}*S - {second}*I - I",
        "J": f"{second}*S - {first}*J - J",
        "C": f"{first}*J + {second}*I - C",
    }
    model = model_of({"S": 0.7, "I": 0.1, "J": 0.1, "C": 0.1}, {}, equations, I=f"{first}*S", J=f"{second}*S", C="0")
    assert ep.r0(model) == pytest.approx(3)


def test_enhanced_susceptibility_that_wanes_is_no_running_out():
    model = ep.Model()
    S, I, J, R = model.compartments(S=0.7, I=0.1, J=0.1, R=0.1)
    for flow in [(S, I, 3 * S * I), (S, J, 2 * S * J), (R, J, 6 * R * J), (I, R, I), (J, S, J), (R, S, 0.1 * R)]:
        model.flow(*flow)
    model.infected(I, J)
    assert ep.r0(model) == pytest.approx(3)


@pytest.mark.parametrize("deaths", [{"D": "d*I"}, {"D": "d*I/4", "X": "3*d*I/4"}])
def test_the_dead_are_not_sent_back_into_a_total_that_leaves_them_out(deaths):
    equations = {"S": "-b*S*I/N", "I": "b*S*I/N - (g + d)*I", "R": "g*I", "N": "-d*I"} | deaths
    initial = {"S": 7e5, "I": 1e4, "R": 9e4, "N": 8e5} | dict.fromkeys(deaths, 1e5)
    assert ep.r0(model_of(initial, {"b": 0.11, "g": 0.1, "d": 0.02}, equations, I="b*S*I/N")) == pytest.approx(11 / 12)


@pytest.mark.parametrize("b", [5e-5, 3e-4])
@pytest.mark.parametrize("counted", ["g*I", "0.3*g*I", "b*S*I"])
def test_a_counter_is_not_people(b, counted):
    sis = {"C": counted, "S": "g*I - b*S*I", "I": "b*S*I - g*I"}
    sir = {"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I", "C": counted}
    for initial, equations in [({"C": 500, "S": 900, "I": 100}, sis), ({"S": 500, "I": 100, "R": 400, "C": 77}, sir)]:
        assert ep.r0(model_of(initial, {"b": b, "g": 0.1}, equations, I="b*S*I")) == pytest.approx(1e4 * b)


def test_a_flow_into_vectors_whose_susceptibles_are_eliminated_is_new_infection():
    model = ep.Model()
    S, I, Z = model.compartments(S=990, I=10, Z=10)
    for flow in [(None, Z, 3e-4 * (5000 - Z) * I), (Z, None, 0.1 * Z), (S, I, 3e-4 * S * Z), (I, S, 0.05 * I)]:
        model.flow(*flow)
    model.infected(I, Z)
    assert ep.r0(model) == pytest.approx(np.sqrt(1.5 / 0.05 * 0.3 / 0.1))


def test_infected_births_may_be_the_only_route():
    model = ep.Model()
    U, W = model.compartments(U=500, W=100)
    for flow in [(None, U, 10), (None, W, 0.05 * W), (U, None, 0.1 * U), (W, None, 0.1 * W)]:
        model.flow(*flow)
    model.infected(W)
    assert ep.r0(model) == pytest.approx(0.5)


def test_a_group_that_is_empty_for_good_plays_no_part():
    model = ep.Model()
    S, I, R = model.compartments(S=[90, 0], I=[10, 0], R=[0, 0])
    (amplitude,) = model.parameters(amplitude=0.5)
    model.flow(S, I, np.array([0.3, 0.2]) * (1 + amplitude * np.sin(model.t)) * S * I / (S + I + R))
    model.flow(I, R, 0.1 * I)
    model.flow(R, S, 0.01 * R)
    model.infected(I)
    assert ep.r0(model, at={"t": 0}) == pytest.approx(3)
    assert ep.periodic_r0(model, 2 * np.pi) == pytest.approx(3)
