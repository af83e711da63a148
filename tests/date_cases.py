"""Problems with free dates. Each of `CASES` has its optimum as two separate programs computed it."""

import numpy as np

import epiocp as ep


def one_window(initial, beta, gamma, population, values, window):
    """An SIR outbreak, whose contacts fall by `cut` from `start` for `length`: `window` gives these three."""
    model = ep.Model("SIR")
    S, I = model.compartments(**initial)
    start, length, cut = window(*model.parameters(**values))
    closed = model.piecewise({0: 0, start: cut, start + length: 0})
    model.flow(S, I, (1 - closed) * beta * S * I / population)
    model.flow(I, None, gamma * I)
    return model


def least_peak():
    """The fixed-strength intervention of Morris et al. (2021), Communications Physics 4, 78."""
    values = {"start": ep.Free(0, 200), "strength": ep.Free(0, 1)}
    model = one_window({"S": 1 - 1e-6, "I": 1e-6}, 3 / 14, 1 / 14, 1, values, lambda a, c: (a, 28.657303370786515, c))
    return ep.Problem(model, terminal_cost=ep.peak(model["I"]), final_time=400)


def shortest_window():
    values = {"start": ep.Free(0, 120), "length": ep.Free(0, 120)}
    model = one_window({"S": 999_000, "I": 1000}, 0.5, 0.2, 1e6, values, lambda a, b: (a, b, 0.5))
    return ep.Problem(model, terminal_cost=model["length"], constraints={"beds": model["I"] <= 8e4}, final_time=240)


def seasonal(contacts, **dates):
    model = ep.Model("SIRS")
    S, I, R = model.compartments(S=450_000, I=200, R=549_800)
    share = contacts(model, *model.parameters(**dates))
    model.flow(S, I, share * 0.5 * (1 + 0.25 * np.cos(2 * np.pi * model.t / 365)) * S * I / 1e6)
    model.flow(I, R, 0.2 * I)
    model.flow(R, S, R / 180)
    return ep.Problem(model, running_cost=I, final_time=365)


def three_valleys():
    return seasonal(lambda model, start: model.piecewise({0: 1, start: 0.5, start + 30: 1}), start=ep.Free(0, 335))


def three_pulses():
    def campaigns(model, *days):
        model.impulse({"S": 0.85 * model["S"], "R": model["R"] + 0.15 * model["S"]}, at=days)
        return 1

    return seasonal(campaigns, t1=ep.Free(0, 365), t2=ep.Free(0, 365), t3=ep.Free(0, 365))


def with_a_closure(beta, gamma, length, **control):
    model = ep.Model()
    S, I, R = model.compartments(S=0.995, I=0.005, R=0)
    (day,) = model.parameters(day=ep.Free(0, 80))
    u = model.control("u", **control)
    model.flow(S, I, beta * (1 - u) * model.piecewise({-1: 1, day: 0.6, day + length: 1}) * S * I)
    model.flow(I, R, gamma * I)
    return model, u


def closure_among_reviews():
    """The scan favours a closure at once. A probe finds that the last review is 5% cheaper."""
    model, u = with_a_closure(0.541, 0.246, length=21, upper=0.639, hold=30)
    model.flow(model["R"], model["S"], model["R"] / 60)
    return ep.Problem(model, running_cost=model["I"] + 0.086 * u, final_time=100)


def closure_and_a_budget():
    model, u = with_a_closure(0.369, 0.123, length=30, upper=0.849)
    cost = model["I"] + 0.037 * u**2
    return ep.Problem(model, running_cost=cost, final_time=100, constraints=[ep.total(u) <= 15.5])


# The problem, its least cost, the free values there, and how near they must come.
CASES = [
    (least_peak, 0.1481379448, {"start": 86.31963, "strength": 0.59859}, 0.02),
    (shortest_window, 22.35271843, {"start": 15.30633, "length": 22.35272}, 0.01),
    (three_valleys, 5458070.992, {"start": 294.22051}, 0.1),
    (three_pulses, 4916155.114, {"t1": 38.24535, "t2": 255.26095, "t3": 285.62153}, 0.5),
]
