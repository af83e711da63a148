"""The optima of three hard cases, from their known arcs and SciPy alone. tests/hard_cases.py quotes them."""

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize, minimize_scalar


def arc(rates, x, start, end, control, **options):
    """`control` is a function of the state."""
    return solve_ivp(lambda _, x: rates(x, control(x)), (start, end), x, "DOP853", rtol=1e-12, atol=1e-16, **options)


def sir_lockdown_budget():
    """One lockdown of 20 days at full strength, of which only the start is unknown."""

    def rates(x, u):
        S, I = x
        incidence = 0.5 * (1 - u) * S * I
        return [-incidence, incidence - 0.25 * I]

    def infected(start):
        x = arc(rates, [0.99, 0.01], 0, start, lambda _: 0).y[:, -1]
        x = arc(rates, x, start, start + 20, lambda _: 0.5).y[:, -1]
        return 0.99 - arc(rates, x, start + 20, 100, lambda _: 0).y[0, -1]

    return minimize_scalar(infected, bounds=(5, 25), options={"xatol": 1e-7}).fun


def singular_fishing():
    """The feedback that keeps the switching function at 0, from its first two derivatives."""
    x = sympy.Matrix(sympy.symbols("x0 x1"))
    costates = sympy.Matrix(sympy.symbols("lam0 lam1"))
    w = sympy.Symbol("w")
    f = sympy.Matrix([x[0] * (1 - x[1] - 2 * w / 5), x[1] * (x[0] - 1 - w / 5)])
    H = sympy.Matrix([(x[0] - 1) ** 2 + (x[1] - 1) ** 2 + costates.dot(f)])

    def rate_of(expr):
        return (expr.jacobian(x) @ f - expr.jacobian(costates) @ H.jacobian(x).T).expand()

    switching = H.diff(w)
    on_arc = sympy.solve([switching[0], rate_of(switching)[0]], list(costates))
    (law,) = sympy.solve(rate_of(rate_of(switching))[0], w)
    return sympy.lambdify(list(x), sympy.cancel(law.subs(on_arc)))


def lotka_volterra_fishing():
    """No fishing, then full fishing, then the singular arc."""
    law = singular_fishing()

    def rates(x, w):
        return [x[0] * (1 - x[1] - 0.4 * w), x[1] * (x[0] - 1 - 0.2 * w), (x[0] - 1) ** 2 + (x[1] - 1) ** 2]

    def cost(switches):
        on, singular = switches
        x = arc(rates, [0.5, 0.7, 0], 0, on, lambda _: 0).y[:, -1]
        x = arc(rates, x, on, singular, lambda _: 1).y[:, -1]
        return arc(rates, x, singular, 12, lambda x: np.clip(law(*x[:2]), 0, 1)).y[2, -1]

    return minimize(cost, [2.44, 3.9], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-11}).fun


def seir_capacity():
    """Off, a pulse that brings the peak down to the cap, an arc along the cap, a second pulse, and off."""
    beta, gamma, xi, cap, strongest = 0.727, 0.303, 0.3, 0.02, 0.8

    def rates(x, u):
        s, e, i = x
        return [-(1 - u) * beta * s * i, (1 - u) * beta * s * i - xi * e, xi * e - gamma * i]

    def summit(_, x):
        return xi * x[1] - gamma * x[2]

    summit.terminal = True
    summit.direction = -1

    def first_peak(pulse_start):
        x = arc(rates, [0.99999, 1e-5, 0], 0, pulse_start, lambda _: 0).y[:, -1]
        return arc(rates, x, pulse_start, 200, lambda _: strongest, events=summit)

    pulse_start = brentq(lambda start: first_peak(start).y[2, -1] - cap, 30, 55, xtol=1e-12)
    entry = first_peak(pulse_start)
    entered, s_in = entry.t[-1], entry.y[0, -1]

    def cost(leaving):
        # Along the cap, s falls at a constant rate, and u = 1 - gamma / (beta s).
        s_out = s_in - gamma * cap * (leaving - entered)
        along = leaving - entered - np.log(s_in / s_out) / (beta * cap)

        def rebound(length):
            x = arc(rates, [s_out, gamma * cap / xi, cap], leaving, leaving + length, lambda _: strongest).y[:, -1]
            return arc(rates, x, leaving + length, 200, lambda _: 0, events=summit).y[2, -1] - cap

        length = brentq(rebound, 1e-3, 30, xtol=1e-12)
        return strongest * (entered - pulse_start + length) + along

    return minimize_scalar(cost, bounds=(115, 135), options={"xatol": 1e-6}).fun


if __name__ == "__main__":
    for reference in (sir_lockdown_budget, lotka_volterra_fishing, seir_capacity):
        print(f"{reference.__name__:24} {reference():.10g}")
