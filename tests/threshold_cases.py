"""Models whose thresholds are known in closed form."""

import numpy as np

import epiocp as ep


def treated(N=1000.0, mu=0.01, gamma=0.1, r=1.0, a=0.5):
    """SIR with births, and treatment r I / (1 + a I)."""
    model = ep.Model("Saturated treatment")
    S, I, R = model.compartments(S=0.99 * N, I=0.01 * N, R=0)
    beta, mu, gamma, r, a = model.parameters(beta=1 / N, mu=mu, gamma=gamma, r=r, a=a)
    model.flow(None, S, mu * N)
    model.flow(S, I, (1 - model.control("u")) * beta * S * I)
    model.flow(I, R, gamma * I + r * I / (1 + a * I))
    for group in (S, I, R):
        model.flow(group, None, mu * group)
    model.infected(I)
    return model


def treated_fold(N=1000.0, mu=0.01, gamma=0.1, r=1.0, a=0.5):
    """The beta at which the quadratic for the endemic I, (mu + beta I)(k (1 + a I) + r) = beta mu N (1 + a I), has a
    double root."""
    beta, k = np.poly1d([1, 0]), mu + gamma
    A, B, C = beta * k * a, beta * (k + r - mu * N * a) + mu * k * a, mu * (k + r) - beta * mu * N
    return max(root.real for root in (B * B - 4 * A * C).roots if B(root.real) < 0)


def waning(stages=3, size=1.0):
    """A closed SIRS model whose immunity wanes in stages, and so can cycle."""
    model = ep.Model("Waning in stages")
    S, I, R = model.compartments(S=0.99 * size, I=0.01 * size, R=np.zeros(stages))
    beta, gamma, omega = model.parameters(beta=3, gamma=1, omega=0.05)
    model.flow(S, I, beta * S * I / (S + I + R.sum()))
    model.flow(I, R[0], gamma * I)
    model.flow(R, [*R[1:], S], omega * R)
    model.infected(I)
    return model


def preyed_on(by_flows=False, **initial):
    """Prey that fall ill, and a predator that does not. Without infection it rests at S = m/e, P = (b/S - d)/e."""
    model = ep.Model("Infected prey")
    S, I, P = model.compartments(**{"S": 70, "I": 8, "P": 4} | initial)
    b, d, beta, k, e, m = model.parameters(b=9, d=0.15, beta=0.03, k=0.5, e=0.01, m=0.3)
    if by_flows:
        for flow in [(None, S, b), (S, None, d * S), (S, I, beta * S * I), (I, None, k * I), (P, None, m * P)]:
            model.flow(*flow)
        model.flow(S, P, e * P * S)
        model.flow(I, P, e * P * I)
    else:
        new = beta * S * I
        model.equations(S=b - d * S - new - e * P * S, I=new - k * I - e * P * I, P=e * P * (S + I) - m * P)
    model.infected(I, new_infections=None if by_flows else {"I": new})
    return model


def cycling(K=2.0):
    """Rosenzweig and MacArthur's prey and predator, with an infection of the prey.

    Without it they rest at S = 1 once K > 1, and cycle once K > 3.
    """
    model = ep.Model("Enrichment")
    S, I, P = model.compartments(S=1.5, I=0.1, P=0.4)
    K, beta = model.parameters(K=K, beta=0.01)
    model.flow(None, S, S * (1 - S / K))
    model.flow(S, P, S * P / (1 + S))
    model.flow(P, None, 0.5 * P)
    model.flow(S, I, beta * S * I)
    model.flow(I, None, I)
    model.infected(I)
    return model
