"""epiocp's side. Every function states its problem afresh, so nothing is cached, and solves with default options."""

import numpy as np

import epiocp as ep
from epiocp._catalog import builder


def _verified(solution):
    return solution.cost if solution.status == "optimal" else float("nan")


def solve(name):
    return _verified(builder(name)().solve())


def sweep(name, values):
    frame = ep.sweep(builder(name)(), {"beta": values}, workers=1).to_frame()
    return frame["cost"].where(frame["status"] == "optimal").tolist()


def capped_sweep(caps):
    """The status at each cap. The least that the strongest distancing can keep is 0.064."""
    model = ep.Model()
    S, I = model.compartments(S=0.999, I=0.001)
    (beds,) = model.parameters(beds=0.1)
    u = model.control("u", upper=0.4)
    model.flow(S, I, 0.5 * (1 - u) * S * I)
    model.flow(I, None, 0.2 * I)
    problem = ep.Problem(model, running_cost=I + u**2, final_time=150, constraints=[I <= beds])
    return ep.sweep(problem, {"beds": caps}).to_frame()["status"].tolist()


def tight(name, values):
    """What a sweep is checked against: each point solved alone, from no guess, a hundred times as tightly."""
    problem = builder(name)()
    return [_verified(problem.with_values(beta=value).solve(tol=1e-8)) for value in values]


def denser_impulses(count):
    """sqeiar_impulsive's 35 days, and its growth of 1.15 ** 34 in all, shared among `count` impulses."""
    problem = builder("sqeiar")()
    model, growth = problem.model, 1.15 ** (34 / count)
    model.impulse({name: growth * model[name] for name in "SEIA"}, at=np.linspace(0, 35, count + 2)[1:-1])
    return _verified(ep.Problem(model, running_cost=problem.running_cost, final_time=35).solve())


def longer_impulses(count):
    """seiqrs with 2% of the susceptible exposed at each of `count` daily impulses.

    Ten times sqeiar_impulsive's horizon is no fair measure: under control its epidemic dies out, leaving nothing
    to resolve, while any error grows by 15% a day. Here the population is conserved and the infection persists,
    so the last day is as hard as the first.
    """
    problem = builder("seiqrs")()
    model = problem.model
    S, E = model["S"], model["E"]
    model.impulse({"S": 0.98 * S, "E": E + 0.02 * S}, every=1)
    return _verified(ep.Problem(model, running_cost=problem.running_cost, final_time=count + 1).solve())


def longer_horizon(days):
    """seiqrs with extra contacts that rise and fall every 14 days, so that it never settles to a steady state."""
    problem = builder("seiqrs")()
    model = problem.model
    S, E, I = model["S"], model["E"], model["I"]
    model.flow(S, E, 0.3 * (1 + np.sin(2 * np.pi * model.t / 14)) * S * I)
    return _verified(ep.Problem(model, running_cost=problem.running_cost, final_time=days).solve())
