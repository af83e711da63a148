"""Abbasi, Zamani, Amiri Mehra, Shafieirad and Ibeas (2020), Optimal control design of impulsive SQEIAR
epidemic models with application to COVID-19.

doi:10.1016/j.chaos.2020.110054. States are people and time is in days.

The paper's: the equations, the form of the cost, the initial state, and the rates of the three diseases.
Ours, because it does not print them: beta = 1e-4, which is 1/N(0) and reproduces its figures; the weights
A1 to A6; the terminal cost w T²; and the daily growth theta.

We depart from it twice. Its free-time problem is solved by stopping at once, so we require the eradication
that it aims at. Its impulses add to the derivative at isolated instants, which changes nothing, so ours
are true jumps.
"""

from typing import Any

import epiocp as ep


def build(theta: float | None = None, free_time: bool = False) -> ep.Problem:
    """COVID-19, with newcomers adding the share `theta` to S, E, I and A each day."""
    model = ep.Model("SQEIAR")
    S, Q, E, I, A, R = model.compartments(S=8000, Q=0, E=1000, I=500, A=500, R=0)
    beta, kappa, alpha, eta, p = model.parameters(beta=1e-4, kappa=0.54, alpha=0.3, eta=0.3, p=0.1)
    f, epsilon, delta, q, z = model.parameters(f=0.965, epsilon=0, delta=1, q=0.5, z=0.02)
    A1, A2, A3, A4, A5, A6 = model.parameters(A1=1, A2=1, A3=1, A4=1, A5=100, A6=100)
    U = model.control("U", upper=1)  # treatment
    lam = model.control("lam", upper=1)  # quarantine

    incidence = beta * (epsilon * E + (1 - q) * I + delta * A) * S
    model.equations(
        S=-incidence - lam * S,
        Q=lam * S,
        E=incidence - kappa * E,
        I=(1 - z) * eta * A - alpha * I + p * kappa * E - U * I,
        A=(1 - p) * kappa * E - eta * A,
        R=z * eta * A + f * alpha * I + U * I,
    )
    model.infected(E, I, A, new_infections={"E": incidence})

    ending: dict[str, Any] = {"final_time": 35}
    if free_time:
        w, eradicated = model.parameters(w=1, eradicated=1)
        ending = {
            "final_time": ep.Free(1, 120),
            "terminal_cost": w * model.t**2,
            "constraints": {"eradication": ep.at_end(eradicated >= E + I + A)},
        }
    if theta is not None:
        theta1, theta2, theta3, theta4 = model.parameters(theta1=theta, theta2=theta, theta3=theta, theta4=theta)
        jumps = {"S": (1 + theta1) * S, "E": (1 + theta2) * E, "I": (1 + theta3) * I, "A": (1 + theta4) * A}
        model.impulse(jumps, every=1)

    cost = A1 * I + A2 * A + A3 * E + A4 * S + A5 / 2 * U**2 + A6 / 2 * lam**2
    return ep.Problem(model, running_cost=cost, **ending)


def sqeiar() -> ep.Problem:
    """SQEIAR with quarantine and treatment (Abbasi et al. 2020)"""
    return build()


def sqeiar_free_time() -> ep.Problem:
    """SQEIAR, ending when the infection is eradicated"""
    return build(free_time=True)


def sqeiar_impulsive() -> ep.Problem:
    """SQEIAR with daily arrivals"""
    return build(theta=0.15)


def sqeiar_impulsive_free_time() -> ep.Problem:
    """SQEIAR with daily arrivals, ending at eradication"""
    return build(theta=0.15, free_time=True)


# With theta = 0.15, Ebola's slow exposed class would grow without bound. The 40 days are ours too.
def sqeiar_ebola() -> ep.Problem:
    """SQEIAR with daily arrivals, at Ebola's rates"""
    return build(theta=0.01).with_values(kappa=0.0023, alpha=0.178, eta=0.178, p=0.76, f=0.26, final_time=40)


def sqeiar_influenza() -> ep.Problem:
    """SQEIAR with daily arrivals, at influenza's rates"""
    rates = {"kappa": 0.526, "alpha": 0.244, "eta": 0.244, "p": 0.667, "f": 0.98, "z": 0.9}
    return build(theta=0.01).with_values(**rates, final_time=40)


problem = sqeiar()
