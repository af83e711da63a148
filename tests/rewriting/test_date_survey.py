"""The rough costs of many dates at once, each against a simulation of that choice alone."""

import math

import numpy as np
import pandas as pd
import pytest

import epiocp as ep
from epiocp._problem import problem_definition
from epiocp.results._trajectory_data import simulate
from epiocp.rewriting.dates._space import DateSpace
from epiocp.rewriting.dates._survey import Survey
from epiocp.rewriting.dates._timeline import Timeline
from epiocp.simulation._audit import audit
from epiocp.simulation._piecewise import Piecewise, sample_times


def surveyed(problem, policy=None, count=12, within=1e-4):
    """The scores of some choices, which have been checked. The first and the last have every value on a bound."""
    definition = problem_definition(problem)
    timeline = Timeline(definition)
    space = DateSpace(timeline)
    points = np.random.default_rng(0).random((count, space.dimensions))
    points[0] = 0
    points[-1] = 1
    choices = space.choices(points)
    scores = Survey(timeline, policy, math.inf)(choices)

    for row, (p, levels) in enumerate(zip(choices.p, choices.levels, strict=True)):
        alone = simulate(definition, p, policy or Piecewise.constant(levels, 0, p[-1]))
        assert scores.costs[row] == pytest.approx(alone.cost, rel=within)
        for column, breach in enumerate(audit(alone.definition, p, alone.states, alone.controls)):
            assert scores.excess[row, column] == pytest.approx(breach.excess, abs=1e-3 * breach.scale)
            assert scores.scales[row, column] == pytest.approx(breach.scale)
    return scores


def with_every_kind_of_boundary(final_time):
    model = ep.Model()
    S, I = model.compartments(S=0.995, I=0.005)
    closure, campaign = model.parameters(closure=ep.Free(0, 90), campaign=ep.Free(0, 120))
    u = model.control("u", upper=0.4)
    season = model.series(pd.Series([1, 1.2, 0.9, 1], [0, 25, 70, 100]))
    model.flow(S, I, 0.4 * season * (1 - u) * model.piecewise({0: 1, closure: 0.5, closure + 20: 1}) * S * I)
    model.flow(I, None, 0.15 * I)
    model.impulse({"S": 0.8 * S}, at=[campaign])
    model.impulse({"I": I + 0.01}, every=30)
    constraints = [I <= 0.1, ep.total(u * S) <= 10, ep.at(30, I >= 0.05), ep.at_end(S == 0.5)]
    terminal_cost = 10 * ep.peak(I * (1 + u)) + S * model.t / 100
    return ep.Problem(
        model, running_cost=I + u**2, terminal_cost=terminal_cost, constraints=constraints, final_time=final_time
    )


@pytest.mark.parametrize("final_time", [100, ep.Free(40, 100)], ids=["fixed end", "free end"])
def test_each_choice_has_its_own_breaks_impulses_and_end(final_time):
    assert not surveyed(with_every_kind_of_boundary(final_time)).stiff.any()


def test_one_policy_is_cut_at_the_dates_of_each_choice():
    edges = np.array([0, 33, 100.0])
    rising = (sample_times(edges, 3)[..., None] / 100) ** 2
    surveyed(with_every_kind_of_boundary(100), Piecewise(edges, rising, (np.zeros(1), np.full(1, 0.4))))


def test_a_brief_event_is_not_stepped_over():
    """It adds 5% to the cost, or more."""
    model = ep.Model()
    (x,) = model.states(x=1)
    (day,) = model.parameters(day=ep.Free(0, 100))
    model.equations(x=model.piecewise({0: 1, day: 3}) * np.exp(-(((model.t - 41.3) / 0.05) ** 2)))
    surveyed(ep.Problem(model, running_cost=x, final_time=100), within=1e-3)


@pytest.mark.parametrize("rate", [60, 1e4])
def test_a_stiff_compartment_may_empty_during_a_closure(rate):
    model = ep.Model()
    S, E, I = model.compartments(S=0.999, E=0, I=0.001)
    (start,) = model.parameters(start=ep.Free(0, 84))
    model.flow(S, E, model.piecewise({0: 0.5, start: 0, start + 20: 0.5}) * S * I)
    model.flow(E, I, rate * E)
    model.flow(I, None, 0.25 * I)
    problem = ep.Problem(model, running_cost=I, terminal_cost=S, constraints=[ep.at_end(I <= 0.01)], final_time=84)
    assert surveyed(problem, count=5).stiff.all()
