"""Azoua, Azouani and Hafidi (2023), Optimal control and global stability of the SEIQRS epidemic model.

doi:10.28919/cmbn/7880. States are fractions of the population.

The paper's: the equations, the cost, the rates, the weights and the initial state.
Ours: the final time, which it does not print; its text speaks of t = 14 as the last days.
"""

import epiocp as ep


def seiqrs() -> ep.Problem:
    """SEIQRS with two vaccinations, treatment and quarantine (Azoua et al. 2023)"""
    model = ep.Model("SEIQRS")
    S, E, I, Q, R = model.compartments(S=0.7, E=0.1, I=0.1, Q=0, R=0.1)
    b, beta, delta, a, m, theta = model.parameters(b=0.1, beta=0.3, delta=0.1, a=1 / 5.2, m=0.05, theta=0.1)
    A, B, C, D = model.parameters(A=10, B=10, C=10, D=10)
    alpha1, alpha2, mu, q = (model.control(name, upper=1) for name in ("alpha1", "alpha2", "mu", "q"))

    model.equations(
        S=b - beta * S * I - (alpha1 + b) * S + delta * R,
        E=beta * S * I - (alpha2 + a + b) * E,
        I=a * E - (mu + q + m + b) * I,
        Q=q * I - (theta + b) * Q,
        R=alpha1 * S + alpha2 * E + (mu + m) * I + theta * Q - (delta + b) * R,
    )
    model.infected(E, I, new_infections={"E": beta * S * I})

    effort = (A * alpha1**2 + B * alpha2**2 + C * mu**2 + D * q**2) / 2
    return ep.Problem(model, running_cost=I + effort, final_time=14)


problem = seiqrs()
