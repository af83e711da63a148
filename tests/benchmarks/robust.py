"""`ep.robust` against the same problem written as groups, on draws of an SEIR model under a cap. Prints Markdown.

python tests/benchmarks/robust.py [draws ...]

Groups are solved up to 100 draws, beyond which they take many minutes.
"""

import sys
import time

import numpy as np
import pandas as pd

import epiocp as ep

MOST_GROUPS = 100


def draws(count):
    k = (np.arange(count) + 0.5) / count
    return pd.DataFrame({"beta": 0.42 + 0.16 * k, "gamma": 0.22 + 0.06 * (7 * k % 1)})


def problem(beta=0.5, gamma=0.25):
    """For one draw, or for arrays of them."""
    model, ones = ep.Model("SEIR"), np.ones(np.shape(beta))
    beta, gamma = model.parameters(beta=beta, gamma=gamma)
    S, E, I = model.compartments(S=998e3 * ones, E=1e3 * ones, I=1e3 * ones)
    u = model.control("u", upper=0.7)
    model.flow(S, E, beta * S * I / 1e6 * (1 - u))
    model.flow(E, I, 0.25 * E)
    model.flow(I, None, gamma * I)
    ill = I.sum() / ones.size if ones.ndim else I
    return ep.Problem(model, running_cost=ill + 5e5 * u**2, constraints={"beds": I <= 30_000}, final_time=240)


def main():
    ep.robust(problem(), draws(1), tol=1e-3)  # loads the libraries
    print("| draws | as | CPU (s) | cost | status |\n|---|---|---|---|---|")
    for count in map(int, sys.argv[1:] or ["100", "1000"]):
        frame = draws(count)
        runs = {
            objective: lambda frame=frame, objective=objective: ep.robust(problem(), frame, objective)
            for objective in ("mean", "worst")
        }
        if count <= MOST_GROUPS:
            runs["groups"] = lambda frame=frame: problem(*frame.to_numpy().T).solve()
        for name, run in runs.items():
            start = time.process_time()
            result = run()
            print(
                f"| {count:,} | {name} | {time.process_time() - start:.1f} | {result.cost:.8g} | {result.status} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
