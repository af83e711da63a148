"""Two stiff, published problems of treatment that have several local optima, each beside a cost that can be had.

Those costs are not known to be optimal, so a solve should reach or beat them.
"""

import argparse
import time
import warnings

import epiocp as ep


def hiv():
    """Two drugs over 400 days, in the model of Adams, Banks, Kwon and Tran (2004).

    The cost is from RK4 with a discrete adjoint and L-BFGS-B on daily nodes, replayed by LSODA.
    """
    model = ep.Model("HIV")
    T1, T2, I1, I2, V, E = model.compartments(T1=1e6, T2=3198, I1=1e-4, I2=1e-4, V=1, E=10)
    rti, pi = model.control("rti", upper=0.7), model.control("pi", upper=0.3)
    for target, infected, supply, k, reach in ((T1, I1, 1e4, 8e-7, 1), (T2, I2, 31.98, 1e-4, 0.34)):
        infection = k * (1 - reach * rti) * target * V
        model.flow(None, target, supply)
        model.flow(target, None, target / 100)
        model.flow(target, infected, infection)
        model.flow(infected, None, (0.7 + 1e-5 * E) * infected)
        model.flow(None, V, 70 * (1 - pi) * infected)
        model.flow(V, None, infection)
    model.flow(V, None, 13 * V)
    load = I1 + I2
    model.equations(E=1 + (0.3 * load / (100 + load) - 0.25 * load / (500 + load) - 0.1) * E)
    return ep.Problem(model, running_cost=V / 10 - 1000 * E + 2e4 * (rti**2 + pi**2), final_time=400), -2.2096e10


def immunotherapy():
    """A cytokine against a tumour. The cost is that of a full dose on days 100 to 345, by LSODA."""
    model = ep.Model("immunotherapy")
    effectors, tumour, cytokine = model.compartments(effectors=1, tumour=1, cytokine=1)
    given = 1e8 * model.control("dose")
    model.equations(
        effectors=8.5e-5 * tumour + (0.1245 * cytokine / (cytokine + 2e7) - 0.03) * effectors,
        tumour=(0.18 * (1 - tumour / 1e9) - effectors / (tumour + 1e5)) * tumour,
        cytokine=given + 5 * effectors * tumour / (tumour + 1e3) - 10 * cytokine,
    )
    return ep.Problem(model, running_cost=tumour + given - effectors - cytokine, final_time=350), 9.5371e10


PROBLEMS = {build.__name__: build for build in (hiv, immunotherapy)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--time-limit", type=float, default=120, help="seconds for each; default: 120")
    parser.add_argument("--tol", type=float, default=1e-6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ep.AccuracyWarning)
    print("| Problem | Status | Cost | Can be had | CPU s |\n" + "|---" * 5 + "|")
    for name in options.problems:
        (problem, bound), began = PROBLEMS[name](), time.process_time()
        try:
            solution = problem.solve(tol=options.tol, time_limit=options.time_limit)
        except ep.SolveError as error:
            solution = error.solution
        found = "failed | none" if solution is None else f"{solution.status} | {solution.cost:.6e}"
        print(f"| {name} | {found} | {bound:.4e} | {time.process_time() - began:.0f} |", flush=True)


if __name__ == "__main__":
    main()
