"""What the tests of studies share: a quick problem with a closed form, and a record of what is solved."""

import numpy as np

import epiocp as ep
from epiocp import _problem


def regulator(name="regulator"):
    model = ep.Model(name)
    (x,) = model.states(x=1)
    (w,) = model.parameters(w=1)
    u = model.control("u", None, None)
    model.equations(x=u)
    return ep.Problem(model, running_cost=x**2 + w * u**2, final_time=1)


def double_well():
    """Two local optima, ending near x = 1 and x = -1. The deeper is on the side opposite to `tilt`."""
    model = ep.Model()
    (x,) = model.states(x=0)
    (tilt,) = model.parameters(tilt=0)
    u = model.control("u", -2, 2)
    model.equations(x=u)
    return ep.Problem(model, running_cost=u**2 / 10, terminal_cost=(x**2 - 1) ** 2 + tilt * x, final_time=1)


def regulator_cost(w, x=1, final_time=1):
    """From its Riccati equation."""
    return np.asarray(x**2 * np.sqrt(w) * np.tanh(final_time / np.sqrt(w)))


def record_solves(monkeypatch):
    """A list that gains the values and the guess of each solve in this process."""
    calls, solve = [], _problem.solve

    def recorded(definition, guess, options):
        calls.append((definition.values(definition.p), guess))
        return solve(definition, guess, options)

    monkeypatch.setattr(_problem, "solve", recorded)
    return calls
