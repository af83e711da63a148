"""Four groups that share a daily supply of doses, with equations of their own for SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import epiocp as ep

PEOPLE = np.array([4e5, 3e5, 2e5, 1e5])
CONTACTS = np.array([[25, 8, 3, 2], [10, 20, 5, 3], [6, 8, 12, 3], [5, 5, 5, 8]]) / 100
HARM = np.array([1, 2, 5, 12])
DAYS = 120


def vaccination(limits=lambda doses, t: [np.sum(doses) <= 5000], price=0):
    model = ep.Model()
    S, I = model.compartments(S=0.998 * PEOPLE, I=0.002 * PEOPLE)
    doses = model.control("v", upper=0.08, size=4) * S
    model.flow(S, I, S * (CONTACTS @ (I / PEOPLE)))
    model.flow(S, None, doses)
    model.flow(I, None, 0.2 * I)
    cost = HARM @ I + price * np.sum(doses)
    return ep.Problem(model, running_cost=cost, final_time=DAYS, constraints=limits(doses, model.t))


def with_distancing():
    """It is chosen by the fortnight, and keeps the infected below a cap."""
    model = ep.Model()
    S, I = model.compartments(S=0.998 * PEOPLE, I=0.002 * PEOPLE)
    doses = model.control("v", upper=0.08, size=4) * S
    u = model.control("u", upper=0.5, hold=14)
    model.flow(S, I, (1 - u) * S * (CONTACTS @ (I / PEOPLE)))
    model.flow(I, None, 0.2 * I)
    model.flow(S, None, doses)
    limits = [np.sum(doses) <= 5000, I.sum() <= 4e4]
    return ep.Problem(model, running_cost=HARM @ I + 2e5 * u**2, final_time=DAYS, constraints=limits)


def replayed(solution, price=0):
    """The cost, some times in every piece of the policy, and each group's doses then."""
    controls = solution._data.controls

    def rates(t, y, inside):
        S, I = y[:4], y[4:8]
        infection, doses = S * (CONTACTS @ (I / PEOPLE)), controls(np.array(t), np.array(inside)) * S
        return [*(-infection - doses), *(infection - 0.2 * I), HARM @ I + price * doses.sum()]

    y, times, doses = np.array([*(0.998 * PEOPLE), *(0.002 * PEOPLE), 0]), [], []
    for start, end in pairwise(controls.edges):
        t, inside = np.linspace(start, end, 31), (start + end) / 2
        run = solve_ivp(rates, (start, end), y, "DOP853", t_eval=t, args=(inside,), rtol=1e-10, atol=1e-8)
        y = run.y[:, -1]
        times.append(t)
        doses.append(controls(t, np.full(len(t), inside)) * run.y[:4].T)
    return y[-1], np.concatenate(times), np.concatenate(doses)
