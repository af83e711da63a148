"""Seeded random SIR and SEIR problems, and the checks that every answer to one must pass.

Run as `python tests/random_problems.py 500` for the counts.
"""

import sys
import warnings
from collections import Counter
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import epiocp as ep


def draw(seed):
    random = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    gamma = spread(1 / 14, 1 / 3)
    return {
        "N": spread(1, 1e9),
        "seed": spread(1e-6, 1e-1),
        "beta": gamma * spread(0.5, 15),
        "gamma": gamma,
        "sigma": spread(1 / 7, 1 / 2) if random.random() < 0.5 else None,
        "weight": spread(1e-4, 1e4),
        "power": 1 if random.random() < 0.2 else 2,
        "lever": random.choice(["distancing", "vaccination", "treatment"]),
        "upper": random.uniform(0.2, 0.95),
        "T": spread(30, 300),
        "cap": spread(0.01, 0.3) if random.random() < 0.3 else None,
    }


def rates(d, S, E, I, u):
    """The flows S to E, E to I, I to R and S to R, then the running cost: for symbols and for numbers."""
    infection = d["beta"] * (1 - u if d["lever"] == "distancing" else 1) * S * I / d["N"]
    onset = infection if d["sigma"] is None else d["sigma"] * E
    recovery = (d["gamma"] + (u if d["lever"] == "treatment" else 0)) * I
    vaccination = (0.1 * u if d["lever"] == "vaccination" else 0) * S
    return infection, onset, recovery, vaccination, I + d["weight"] * 0.01 * d["N"] * u ** d["power"]


def build(d):
    model = ep.Model("random")
    S, I, R = model.compartments(S=d["N"] * (1 - d["seed"]), I=d["N"] * d["seed"], R=0)
    (E,) = (I,) if d["sigma"] is None else model.compartments(E=0)
    infection, onset, recovery, vaccination, cost = rates(d, S, E, I, model.control("u", upper=d["upper"]))
    model.flow(S, E, infection)
    if E is not I:
        model.flow(E, I, onset)
    model.flow(I, R, recovery)
    model.flow(S, R, vaccination)
    constraints = {} if d["cap"] is None else {"cap": I <= d["cap"] * d["N"]}
    return ep.Problem(model, running_cost=cost, final_time=d["T"], constraints=constraints)


def replay(d, policy, edges):
    """The cost and the peak of I by SciPy, which the library does not integrate with."""

    def rhs(t, y, left, right):
        u = policy(min(max(t, left), right - 1e-9 * (right - left)))
        infection, onset, recovery, vaccination, cost = rates(d, *y[:3], u)
        return [-infection - vaccination, infection - onset, onset - recovery, cost]

    y, peak = np.array([1 - d["seed"], 0, d["seed"], 0]) * d["N"], 0
    for span in pairwise(edges):
        atol = 1e-12 * np.abs([y[0], y[2], y[2], d["N"] * d["seed"]]) + 1e-300
        run = solve_ivp(rhs, span, y, "DOP853", args=span, rtol=1e-10, atol=atol, dense_output=True)
        y, peak = run.y[:, -1], max(peak, run.sol(np.linspace(*span, 400 if len(edges) < 9 else 40))[2].max())
    return y[3], peak


def verdict(seed):
    """ "optimal" or "infeasible" if all is well; otherwise what went wrong."""
    d = draw(seed)
    cap = np.inf if d["cap"] is None else d["cap"] * d["N"]
    levels = d["upper"] * np.append(np.linspace(0, 1, 11), [1e-3, 1e-2])
    constants = [replay(d, lambda t, u=u: u, np.linspace(0, d["T"], 3)) for u in levels]
    feasible = [cost for cost, peak in constants if peak <= cap]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ep.AccuracyWarning)
            solution = build(d).solve()
    except ep.InfeasibleError:
        return "wrongly infeasible" if feasible else "infeasible"
    except ep.SolveError:
        return "failed"
    if solution.status != "optimal":
        return solution.status
    cost, peak = replay(d, solution.policy["u"], solution._controls.edges)
    if abs(cost / solution.cost - 1) > 1e-6 or peak > cap * (1 + 1e-4):
        return "contradicted by a replay"
    return "beaten by a constant" if min(feasible, default=np.inf) < cost * (1 - 1e-6) else "optimal"


if __name__ == "__main__":
    print(dict(Counter(verdict(seed) for seed in range(int(sys.argv[1])))))
