"""Dao, Kieu, Kieu Thi, Nguyen and Dinh Thi (2022), Some notes on the dynamic behavior of COVID-19 epidemic
disease governed by modified SEIR epidemic model with saturated treatment function.

doi:10.56764/hpu2.jos.2022.1.2.3-23. The paper states the control problem but does not solve it.

The paper's: the equations (1.7), since (1.9) swaps the labels of E' and I'; the rates; the head counts.
Ours: dividing those counts by their sum, because the paper calls its states densities; the weights
b1 and b2; the controls' bounds; the final time.
"""

import epiocp as ep


def seir_saturated() -> ep.Problem:
    """SEIR with saturated treatment (Dao et al. 2022)"""
    model = ep.Model("SEIR with saturated treatment")
    N = 98_878_883
    S, E, I, R = model.compartments(S=96_939_425 / N, E=1_760_061 / N, I=49_124 / N, R=130_273 / N)
    Lambda, mu, d, r, sigma = model.parameters(Lambda=0.15678, mu=0.0662, d=0.0042195, r=0.834, sigma=0.18)
    beta, c, omega, gamma, b1, b2 = model.parameters(beta=0.011, c=0.0102, omega=0.7, gamma=6, b1=0.1, b2=0.1)
    u1 = model.control("u1", upper=1)
    u2 = model.control("u2", upper=1)

    treatment = r * I / (1 + gamma * I)
    model.equations(
        S=Lambda - beta * I * S - u1 * S + omega * u2 * E + sigma * R - mu * S,
        E=beta * I * S - (mu + u2 + c) * E,
        I=c * E - treatment - (mu + d) * I,
        R=treatment - (mu + sigma) * R + u1 * S + (1 - omega) * u2 * E,
    )
    model.infected(E, I, new_infections={"E": beta * I * S})

    return ep.Problem(model, running_cost=I + E + (b1 * u1**2 + b2 * u2**2) / 2, final_time=30)


problem = seir_saturated()
