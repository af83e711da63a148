"""Made-up reports of an SIR outbreak, integrated by SciPy, and how often a fit's intervals hold their truth."""

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import epiocp as ep

N, TRUTH = 100_000, {"beta": 0.5, "gamma": 0.25, "I0": 10}
BOUNDS = {"beta": (0, 3), "gamma": (0, 3), "I0": (0, 1000)}
NOISES = {
    "normal": lambda random, mean: random.normal(mean, 0.03 * mean.max()),
    "poisson": lambda random, mean: random.poisson(mean),
    "negative_binomial": lambda random, mean: random.negative_binomial(10, 10 / (10 + mean)),
}


def sir():
    """The model, and its rate of new cases."""
    model = ep.Model("SIR")
    beta, gamma, I0 = model.parameters(**TRUTH)
    S, I, R = model.compartments(S=N - I0, I=I0, R=0)
    new = (1 - model.control("u", upper=0.8)) * beta * S * I / N
    model.flow(S, I, new)
    model.flow(I, R, gamma * I)
    return model, new


def course(times, beta=0.5, gamma=0.25, I0=10):
    """S and I."""

    def rates(y, _):
        return [-beta * y[0] * y[1] / N, beta * y[0] * y[1] / N - gamma * y[1]]

    return odeint(rates, [N - I0, I0], times, rtol=1e-12, atol=1e-10).T


def new_cases(times, **values):
    return -np.diff(course(times, **values)[0])


def reports(noise, times, seed):
    return pd.Series([np.nan, *NOISES[noise](np.random.default_rng(seed), new_cases(times))], times, name="cases")


def coverage(noise, times, names, outbreaks, starts=1):
    """In how many outbreaks each 95% interval holds the truth."""
    (model, new), truth, hits = sir(), pd.Series(TRUTH)[names], 0
    for seed in range(outbreaks):
        estimate = {name: BOUNDS[name] for name in names}
        fit = ep.fit(model, reports(noise, times, seed), {"cases": ep.total(new)}, estimate, noise=noise, starts=starts)
        ends = fit.intervals()
        hits += ((ends["lower"] <= truth) & (truth <= ends["upper"])).astype(int)
    return hits
