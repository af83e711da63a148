"""An SEQIRS model of COVID-19 with quarantine and vaccination.

Our copy of the paper lacks its authors and its table of values.

The paper's: the equations, the cost and the 12 months.
Ours: every value. They are illustrative: fractions of the population, and rates per month.
"""

import epiocp as ep


def seqirs() -> ep.Problem:
    """SEQIRS with quarantine and vaccination (illustrative values)"""
    model = ep.Model("SEQIRS")
    S, E, Q, I, R = model.compartments(S=0.9, E=0.06, Q=0, I=0.04, R=0)
    Xi, mu, alpha, beta, sigma = model.parameters(Xi=0.001, mu=0.001, alpha=1.2, beta=2.4, sigma=1.5)
    delta, r1, r2, eta, gamma = model.parameters(delta=0.1, r1=1.0, r2=1.0, eta=0.02, gamma=0.15)
    C1, C2, C3, rho1, rho2 = model.parameters(C1=1, C2=1, C3=1, rho1=2, rho2=2)
    u1 = model.control("u1", upper=1)  # quarantine
    u2 = model.control("u2", upper=1)  # vaccination

    incidence = (alpha * E + beta * I) * S
    model.equations(
        S=Xi - incidence - (u1 + u2 + mu) * S + gamma * R,
        E=incidence - (u1 + sigma + mu) * E,
        Q=u1 * (S + E) - (delta + r1 + mu) * Q,
        I=sigma * E + delta * Q - (r2 + eta + mu) * I,
        R=u2 * S + r1 * Q + r2 * I - (gamma + mu) * R,
    )
    model.infected(E, I, new_infections={"E": incidence})

    effort = (rho1 * u1**2 + rho2 * u2**2) / 2
    return ep.Problem(model, running_cost=C1 * S + C2 * E + C3 * I + effort, final_time=12)


problem = seqirs()
