"""Problems with delays, each with its optimum as two separate programs computed it, or in closed form."""

import numpy as np

import epiocp as ep


def gkm_unconstrained():
    """The example of Goellmann, Kern and Maurer (2009). u acts on nothing after t = 1."""
    model = ep.Model("GKM")
    (x,) = model.states(x=1)
    u = model.control("u", None, None)
    model.equations(x=model.delayed(x, 1, history=1) * model.delayed(u, 2, history=0))
    return ep.Problem(model, running_cost=x**2 + u**2, final_time=3)


def tb_delays_l1():
    """Bang-bang with delayed controls, in the manner of Silva, Maurer and Torres (arXiv:1606.08721).

    u1 is switched off at t = 3.1075, and u2 at 4.5818.
    """
    model = ep.Model("tuberculosis")
    S, L1, I, L2 = model.compartments(S=19000, L1=9000, I=1250, L2=500)
    beta, W1, W2 = model.parameters(beta=100, W1=50, W2=50)
    mu, delta, phi, omega, omegaR, sigma, N = 1 / 70, 12, 0.05, 2e-4, 2e-5, 0.25, 30000
    u1, u2 = model.control("u1", 0, 1), model.control("u2", 0, 1)
    R, force = N - S - L1 - I - L2, beta / N * I
    model.equations(
        S=mu * N - force * S - mu * S,
        L1=force * (S + sigma * L2 + sigma * R) - (delta + 2 + 0.5 * model.delayed(u1, 0.2, 0) + mu) * L1,
        I=phi * delta * L1 + omega * L2 + omegaR * R - 2 * model.delayed(I, 0.1, 1250) - mu * I,
        L2=(1 - phi) * delta * L1 - sigma * force * L2 - (omega + 0.5 * model.delayed(u2, 0.2, 0) + 1 + mu) * L2,
    )
    return ep.Problem(model, running_cost=I + L2 + W1 * u1 + W2 * u2, final_time=5)


def sir_incubation_millions():
    """The equations jump at t = 5. A start near the upper bound ends in another local optimum, near 6.242e7."""
    model = ep.Model("SEIR with a fixed incubation")
    S, E, I, R = model.compartments(S=9_990_000, E=0, I=10_000, R=0)
    beta, gamma, w, tau = model.parameters(beta=0.6, gamma=0.2, w=1e6, tau=5)
    u = model.control("u", 0, 0.7)
    new = (1 - u) * beta * S * I / 1e7
    model.flow(S, E, new)
    model.flow(E, I, model.delayed(new, tau, history=0))
    model.flow(I, R, gamma * I)
    model.infected(E, I)
    return ep.Problem(model, running_cost=I + w * u**2, final_time=180)


def vaccine_after_14_days():
    """The vaccinated wait in W, and can be infected there. H is the hazard so far. The stock binds."""
    model = ep.Model("a late-acting vaccine")
    S, W, I, R, H = model.compartments(S=999_900, W=0, I=100, R=0, H=0)
    beta, gamma, w = model.parameters(beta=0.4, gamma=0.2, w=1e8)
    v = model.control("v", 0, 0.03)
    force = beta * I / 1e6
    protected = model.delayed(v * S, 14, history=0) * np.exp(model.delayed(H, 14, history=0) - H)
    model.equations(
        S=-force * S - v * S,
        W=v * S - force * W - protected,
        I=force * (S + W) - gamma * I,
        R=gamma * I + protected,
        H=force,
    )
    return ep.Problem(model, running_cost=I + w * v**2, constraints={"stock": ep.total(v * S) <= 3e5}, final_time=150)


def two_awkward_lags():
    """5.3, 13.7 and 100 share no step above 0.1. u acts both now and 5.3 days later."""
    model = ep.Model("two lags")
    S, I = model.compartments(S=0.998, I=0.002)
    beta, gamma, wu, wv = model.parameters(beta=0.7, gamma=0.25, wu=0.3, wv=60)
    u, v = model.control("u", 0, 0.6), model.control("v", 0, 0.02)
    new = (1 - u) * beta * S * I
    model.equations(S=-new - model.delayed(v, 13.7, 0) * S, I=model.delayed(new, 5.3, 0) - gamma * I)
    return ep.Problem(model, running_cost=I + wu * u**2 + wv * v**2, final_time=100)


def sirs_fixed_immunity():
    """A model, for analysis. The endemic state moves with the lag, and one real root is exactly -mu."""
    model = ep.Model("SIRS with immunity of fixed length")
    S, I = model.compartments(S=0.999, I=0.001)
    beta, gamma, mu, tau = model.parameters(beta=0.5, gamma=0.2, mu=1e-4, tau=20)
    model.flow(S, I, beta * S * I)
    model.equations(S=mu - mu * S + gamma * np.exp(-mu * tau) * model.delayed(I, tau, 0), I=-(gamma + mu) * I)
    model.infected(I)
    return model


# The problem and its least cost, which is good to 1e-6 or better.
CASES = [
    (gkm_unconstrained, 2 + np.tanh(1)),
    (tb_delays_l1, 26788.24258),
    (sir_incubation_millions, 46159257.5),
    (vaccine_after_14_days, 2425027.29),
    (two_awkward_lags, 2.23186777),
]
