"""The simulator on long horizons, stiff models, deep troughs and brief events, in any units, alone and in batches."""

import math

import numpy as np
import pytest
from scipy.integrate import DOP853, solve_ivp

import epiocp as ep
from epiocp.simulation._audit import audit
from epiocp.simulation._events import event_edges
from epiocp.simulation._piecewise import Piecewise
from epiocp.simulation.batch._batch import audit_many, integrate_many
from epiocp.simulation.batch._tableaux import EIGHTH, FIFTH
from epiocp.simulation.single._integrate import integrate

UNITS = [(1, 1), (1e-10, 86400), (1e10, 1 / 365)]


def close(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


def rest(problem):
    definition = problem._definition
    ends = np.array([definition.start_time, definition.p[-1]])
    return definition, definition.p, Piecewise.constant(definition.off(definition.p), *ends), ends


def together(problem, rtol=1e-9):
    """The cost and the final state from a batch, on the phases alone."""
    definition, p, policy, _ = rest(problem)
    batch = integrate_many(definition, np.tile(p, (4, 1)), [policy] * 4, rtol, definition.schedule.edges(p[-1]))
    return batch.costs[2], batch.states[2, -1, -1]


@pytest.mark.parametrize(("size", "day", "days"), [(*UNITS[0], 3650), (*UNITS[1], 36_500), (*UNITS[2], 400)])
def test_seir_has_its_final_size_at_any_horizon(size, day, days):
    model = ep.Model()
    S, E, I, R = model.compartments(S=1e7 * size, E=0, I=size, R=0)
    model.flow(S, E, S * I / (1e7 * size * day))
    model.flow(E, I, E / (8 * day))
    model.flow(I, R, I / (5 * day))
    problem = ep.Problem(model, running_cost=I / (size**2 * day), final_time=days * day)
    assert [problem.simulate().cost * size, together(problem)[0] * size] == close([49651147.5] * 2)


@pytest.mark.parametrize(("size", "day", "declare"), [(*UNITS[1], "compartments"), (*UNITS[2], "states")])
def test_an_infection_returns_from_hundreds_of_decades_down(size, day, declare):
    """I = size exp(300 (cos(2 pi t / day) - 1)). Its trough, 3e-271 at the least, is above the floor of 1e-290."""
    model = ep.Model()
    (I,) = getattr(model, declare)(I=size)
    model.equations(I=-600 * np.sin(2 * np.pi * model.t / day) * np.pi / day * I)
    problem = ep.Problem(model, final_time=day)
    run = problem.simulate()
    assert [run.to_frame(day)["I"].item(), *together(problem)[1]] == close([size] * 2, 1e-5)
    if declare == "compartments":
        assert run.to_frame(0.4 * day)["I"].item() == close(size * math.exp(300 * (math.cos(0.8 * math.pi) - 1)), 1e-4)


def test_a_return_from_beyond_floating_point_is_warned_of():
    model = ep.Model()
    (I,) = model.compartments(I=1)
    model.equations(I=model.piecewise({0: -8, 100: 8}) * I)
    assert ep.Problem(model, final_time=150).simulate().to_frame(150)["I"].item() == 0
    with pytest.warns(ep.AccuracyWarning, match="`I` falls below.*would be back"):
        ep.Problem(model, final_time=200).simulate()


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_window_of_imported_cases_opens_out_of_rounding(rtol):
    model = ep.Model()
    (I,) = model.compartments(I=0)
    model.equations(I=EVENTS["window"]((model.t - 100) / 5) - I / 4)
    problem = ep.Problem(model, running_cost=I, final_time=365)
    definition, p, policy, ends = rest(problem)
    costs = integrate_many(
        definition, np.tile(p, (9, 1)), [policy] * 9, rtol, ends, step_limit=1e6 if rtol > 1e-6 else math.inf
    ).costs
    assert [*costs, problem.simulate().cost] == close([20] * 10, 10 * rtol)


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e9, 1e11, 1e12])
def test_a_trough_beside_a_stiff_state(rate):
    """Whether the rounding of z drowns I depends on the rate and on the processor, so there are several rates."""
    model = ep.Model()
    I, z = model.compartments(I=1, z=0)
    model.equations(I=model.piecewise({0: -4, 100: 4}) * I, z=rate * (I + 1 - z))
    for rtol in (1e-6, 1e-10):
        definition, p, policy, _ = rest(ep.Problem(model, final_time=200))
        assert integrate(definition, p, policy, rtol).states.values[-1, -1] == close(
            [1, 1 + rate / (rate + 4)], 1e4 * rtol
        )


@pytest.mark.parametrize("kind", ["compartments", "states"])
@pytest.mark.parametrize(
    ("stock", "outflow"),
    [(1, np.sqrt), (400, np.sqrt), (2000, lambda x: 30 * x / (1e-9 + x))],
    ids=["early", "root", "saturated"],
)
def test_a_trough_beside_a_stock_that_runs_out(kind, stock, outflow):
    """I falls by 400 e-folds and regains them all, whatever it takes to follow the stock to 0."""
    model = ep.Model()
    (x,) = model.compartments(x=stock)
    (I,) = getattr(model, kind)(I=1)
    model.equations(x=-outflow(x), I=model.piecewise({0: -4, 100: 4}) * I)
    end = ep.Problem(model, final_time=200).simulate().to_frame(200).iloc[0]
    assert end.tolist() == pytest.approx([0, 1], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("dose", [1e-40, 1e-12, 1])
def test_a_tiny_seed_that_grows_at_once(dose):
    """P' = (dose + 900 P)(1 - P) has a closed form."""
    model = ep.Model()
    _, P = model.compartments(B=1e8, P=0)
    model.equations(B=0, P=(dose + 900 * P) * (1 - P))
    problem = ep.Problem(model, running_cost=1 - P, final_time=70)
    assert [problem.simulate().cost, together(problem)[0]] == close([math.log(1 + 900 / dose) / 900] * 2, 1e-6)


def test_a_long_chain_from_nothing_and_a_cost_that_sets_in_late():
    model = ep.Model()
    (x,) = model.compartments(x=[1] + [0] * 11)
    model.flow(x[:-1], x[1:], x[:-1])
    problem = ep.Problem(model, running_cost=1e-30 * np.maximum(0.5 - x[0], 0), final_time=2)
    stages = [2**k * math.exp(-2) / math.factorial(k) for k in range(11)]
    cost = 1e-30 * (0.5 - math.log(2) / 2 + math.exp(-2))
    run = problem.simulate()
    for found, state in [(run.cost, run.to_frame(2).iloc[0].to_numpy()), together(problem)]:
        assert [found, *state[:11]] == close([cost, *stages], 1e-6)


def test_an_absent_strain_stays_absent_in_a_stiff_model():
    model = ep.Model()
    z, S, I = model.compartments(z=3, S=1, I=0)
    model.equations(z=1e7 * (S - z + I), S=1 - S / 2 - 9 * z * I, I=9 * z * I - I)
    definition, p, policy, _ = rest(ep.Problem(model, final_time=100))
    for rtol in (1e-3, 1e-7, 1e-10):
        assert not integrate(definition, p, policy, rtol).states.values[..., 2].any()


def test_two_target_cells_of_hiv_against_scipy():
    def rates(T1, T2, Y1, Y2, V, E):
        first, second, Y = 8e-7 * V * T1, 1e-4 * V * T2, Y1 + Y2
        immune = 1 + E * (0.3 * Y / (Y + 100) - 0.25 * Y / (Y + 500) - 0.1)
        loss = 0.7 + 1e-5 * E
        cells = [1e4 - 0.01 * T1 - first, 31.98 - 0.01 * T2 - second, first - loss * Y1, second - loss * Y2]
        return [*cells, 70 * Y - 13 * V - first - second, immune]

    start = {"T1": 1e6, "T2": 3198, "Y1": 1e-4, "Y2": 1e-4, "V": 1, "E": 10}
    model = ep.Model()
    model.equations(**dict(zip(start, rates(*model.compartments(**start)), strict=True)))
    peer = solve_ivp(lambda t, y: rates(*y), (0, 400), list(start.values()), "LSODA", rtol=1e-11, atol=1e-14)
    assert ep.Problem(model, final_time=400).simulate().to_frame(400).iloc[0].tolist() == close(peer.y[:, -1])


def test_robertsons_reactions_to_1e11():
    model = ep.Model()
    a, b, c = model.compartments(a=1, b=0, c=0)
    model.flow(a, b, 0.04 * a - 1e4 * b * c)
    model.flow(b, c, 3e7 * b**2)
    end = ep.Problem(model, final_time=1e11).simulate().to_frame(1e11)
    assert [end["a"].item(), end["b"].item()] == close([2.08334015e-8, 8.33336077e-14], 1e-6)  # SciPy's LSODA


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_saturating_outflow_does_not_leap_across_zero(rtol):
    """Doses at a steady 100 a day use up 1,000 people in ten days. Far below 0 the outflow would be the same."""
    model = ep.Model()
    S, V = model.compartments(S=1000, V=0)
    model.flow(S, V, 100 * S / (1e-3 + S))
    definition = ep.Problem(model, running_cost=S, final_time=100)._definition
    run = integrate(definition, definition.p, Piecewise.constant(np.zeros(0), 0, 100), rtol)
    assert run.states.values[-1, -1] == pytest.approx([0, 1000], abs=1)


def test_a_cap_is_audited_at_the_summit_between_samples():
    model = ep.Model()
    x, y = model.states(x=0, y=1)
    model.equations(x=y, y=-x)
    definition = ep.Problem(model, running_cost=x, final_time=2, constraints=[x <= 0.5])._definition
    idle = Piecewise.constant(np.zeros(0), 0, 2)
    (breach,) = audit(definition, definition.p, integrate(definition, definition.p, idle, 1e-11).states, idle)
    assert breach.excess == pytest.approx(0.5, abs=1e-7)


def test_a_whole_population_dies_out_without_dividing_by_zero():
    model = ep.Model()
    S, I = model.compartments(S=1, I=0.1)
    model.flow(S, I, 2 * S * I / (S + I))
    model.equations(S=-S, I=-I)
    assert ep.Problem(model, running_cost=S + I, final_time=400).simulate().cost == close(1.1)


def test_what_dies_out_in_finite_time_or_sinks_into_rounding():
    model = ep.Model()
    (x,) = model.compartments(x=4)
    model.equations(x=-np.sqrt(x))
    assert ep.Problem(model, running_cost=x, final_time=9).simulate().cost == close(16 / 3, 1e-6)
    model = ep.Model()
    a, b, gap = model.states(a=1, b=2, gap=0)
    model.equations(a=0.3 * b - 0.7 * a, b=0.7 * a - 0.3 * b, gap=0.7 * a - 0.3 * b - gap + 0.1 * (a + b - 3))
    run = ep.Problem(model, running_cost=a, final_time=500).simulate()
    assert run.cost == close(450.1)
    assert abs(run.to_frame(500)["gap"].item()) < 1e-12


# Each has an integral of 1.
EVENTS = {
    "bell": lambda s: np.exp(-(s**2)) / math.sqrt(math.pi),
    "window": lambda s: (np.tanh(3 * s) - np.tanh(3 * (s - 1))) / 2,
    "logistic": lambda s: 1 / (1 + np.cosh(np.minimum(abs(s), 600))) / 2,
    "rational": lambda s: 2 / math.pi / (1 + s**2) ** 2,
    "tent": lambda s: np.maximum(0, 1 - abs(s)),
}


@pytest.mark.parametrize("shape", EVENTS.values(), ids=EVENTS)
@pytest.mark.parametrize(("start", "width"), [(0, 1), (2000, 1e-3)])
def test_a_brief_event_is_seen_wherever_a_parameter_puts_it(shape, start, width):
    model = ep.Model()
    (when,) = model.parameters(when=ep.Free(start, start + 1000))
    (x,) = model.compartments(x=1)

    def event(delay):
        return shape((model.t - when - delay) / width) / width

    model.equations(x=event(0) * x)
    limits = [event(200) * x <= 1e-3, ep.total(event(200)) <= 0.5]
    problem = ep.Problem(
        model, running_cost=event(100) * x, constraints=limits, start_time=start, final_time=start + 1e3
    )
    definition, p, policy, ends = rest(problem)
    p = np.tile(p, (3, 1))
    p[:, 0] = start + np.array([111.1, 333.3, 601.7])
    run = integrate(definition, p[2], policy, 1e-9, ends)
    batch = integrate_many(definition, p, [policy] * 3, 1e-9, ends)
    simulated = problem.with_values(when=p[0, 0]).simulate()
    assert [run.accrued[-1, -1], *batch.costs, simulated.cost] == close([math.e] * 5, 2e-6)
    always, total = audit(definition, p[2], run.states, policy)
    assert (always.excess > 0.1, round(always.time - start - 800, -1), total.excess) == (True, 0, close(0.5, 1e-3))
    assert audit_many(definition, p, batch, [policy] * 3)[0][:, 1] == close([0.5] * 3, 1e-3)


@pytest.mark.parametrize("width", [3, 5])
def test_a_bell_of_imported_cases_is_not_called_negative(width):
    model = ep.Model()
    (I,) = model.compartments(I=0)
    model.equations(I=np.exp(-(((model.t - 100) / width) ** 2)) - I / 4)
    assert ep.Problem(model, running_cost=I, final_time=365).simulate().cost == close(4 * width * math.sqrt(math.pi))


@pytest.mark.parametrize("term", [lambda t: 1, lambda t: 1 + np.cos(t / 58) / 5, lambda t: np.exp(-t / 2000)])
def test_gentle_terms_have_no_features(term):
    model = ep.Model()
    (x,) = model.states(x=1)
    model.equations(x=term(model.t) - x)
    assert not len(event_edges(*rest(ep.Problem(model, final_time=3650))[:2]))


@pytest.mark.parametrize("size", [1e-10, 1, 1e10])
def test_the_scale_of_a_constraint_follows_the_units(size):
    model = ep.Model()
    S, I = model.compartments(S=0.9 * size, I=0.1 * size)
    model.flow(I, S, I)
    limits = [S + I == size, 2 * (S + I - size) == 0, ep.at_end(I == 0), ep.total(I) <= 0, I <= size / 2]
    definition, p, policy, _ = rest(ep.Problem(model, constraints=limits, final_time=3))
    breaches = audit(definition, p, integrate(definition, p, policy, 1e-10).states, policy)
    assert [breach.scale / size for breach in breaches] == close([1, 2, 0.1, 0.3, 0.5])
    expected = [0, 0, math.exp(-3), (1 - math.exp(-3)) / 3, -0.8]
    assert [breach.relative for breach in breaches] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["sqeiar_impulsive_free_time", "seir_unreported"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_batch_is_its_members_and_bad_ones_harm_no_other(name, rtol):
    definition, p, _, ends = rest(ep.load(name))
    random, knots, count = np.random.default_rng(0), np.linspace(*ends, 4), len(definition.controls)
    policies = [Piecewise(knots, 0.2 * random.random((3, terms, count)) + 0.1) for terms in (1, 2, 3)]
    policies += [Piecewise.constant(np.full(count, level), *ends) for level in (math.nan, -1e12)]
    edges, p = definition.schedule.merged(knots, ends[1]), np.tile(p, (5, 1))
    batch = integrate_many(definition, p, policies, rtol, edges, step_limit=1e4)
    excess, _ = audit_many(definition, p, batch, policies)
    assert (sorted(batch.reasons), np.isnan(batch.states[3:]).all(), np.isinf(excess[3:]).all()) == ([3, 4], True, True)
    for member, policy in enumerate(policies[:3]):
        run = integrate(definition, p[member], policy, 1e-11, edges)
        np.testing.assert_allclose(batch.states[member], run.states.values, rtol=100 * rtol)
        alone = [breach.excess for breach in audit(definition, p[member], batch.run(member).states, policy)]
        assert excess[member] == close(alone)


def test_effort_parts_the_stiff_from_the_hopeless():
    model = ep.Model()
    (S,) = model.compartments(S=1)
    model.flow(S, None, model.control("v", upper=None) * S)
    definition, p, _, ends = rest(ep.Problem(model, running_cost=S, final_time=100))
    rates = np.array([0.3, 3, 100, 1e12])
    arguments = definition, np.tile(p, (4, 1)), [Piecewise.constant([rate], *ends) for rate in rates], 1e-3, ends
    np.testing.assert_allclose(integrate_many(*arguments, step_limit=1e5).costs * rates, [1, 1, 1, np.nan], rtol=5e-3)
    np.testing.assert_allclose(integrate_many(*arguments).costs * rates, 1, rtol=5e-3)


@pytest.mark.parametrize(("pair", "dense"), [(FIFTH, 4), (EIGHTH, 7)])
def test_the_pairs_have_their_orders(pair, dense):
    """On x' = x², whose solution from 1 is 1 / (1 - t)."""

    def errors(step):
        stages = [1.0, step]
        for weights in pair.stages:
            stages.append(step * (weights @ stages) ** 2)
        terms = pair.extension @ stages
        inside = terms @ np.cumprod([1, *[0.3, 0.7] * 4])[: len(terms)]
        return np.abs([terms[0] + terms[1] - 1 / (1 - step), inside - 1 / (1 - 0.3 * step)])

    assert (np.log2(errors(0.16) / errors(0.08)) > [pair.order + 0.5, dense + 0.5]).all()
    assert EIGHTH.stages[EIGHTH.end_stage][1:].tolist() == DOP853.B.tolist()
