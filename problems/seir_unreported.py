"""Ouattara, Ouedraogo, Ouedraogo and Guiro (2024), Analysis and optimal control for SEIR mathematical
modeling of COVID-19.

States are people and time is in days. The cost rewards reported recoveries, so it is negative.

The paper's: the equations, the cost, the initial state and the values of its controlled model (Table 1).
Ours: the upper bound 0.9 on u, and N held at 200,202, the sum of the initial state.
"""

import numpy as np

import epiocp as ep


def seir_unreported() -> ep.Problem:
    """SEIR with reported and unreported cases (Ouattara et al. 2024)"""
    model = ep.Model("SEIR with unreported cases")
    S, E, I, I_r, I_u, R_r, R_u = model.compartments(S=200_000, E=198, I=2, I_r=2, I_u=0, R_r=0, R_u=0)
    alpha, gamma0, theta, eta = model.parameters(alpha=0.1818, gamma0=0.19, theta=1 / 14, eta=1 / 14)
    beta1, beta2, mu, A1, A2, N = model.parameters(beta1=0.28, beta2=0.31, mu=0.42, A1=8, A2=10, N=200_202)
    u = model.control("u", upper=0.9)  # distancing
    v = model.control("v", upper=1)  # treatment

    gamma = model.piecewise({0: gamma0, 14: gamma0 * np.exp(-mu * (model.t - 14))})
    model.flow(S, E, (1 - u) * gamma * S * (I + I_u) / N)
    model.flow(E, I, alpha * E)
    model.flow(I, I_r, beta1 * I)
    model.flow(I, I_u, beta2 * I)
    model.flow(I_r, R_r, (eta + v) * I_r)
    model.flow(I_u, R_u, theta * I_u)
    model.infected(E, I, I_r, I_u)

    return ep.Problem(model, running_cost=I_r - R_r + A1 / 2 * u**2 + A2 / 2 * v**2, final_time=90)


problem = seir_unreported()
