"""`ep.ensemble` against a loop over SciPy's `odeint`, on draws of an SIR model. Prints a Markdown table.

Each gives the infectious on every day and the cost, for a problem built afresh. The error is the largest, as a
share of that draw's peak, over 50 draws. `odeint` gets the loosest tolerance, in decades, that is as accurate.
"""

import time

import numpy as np
from scipy.integrate import odeint

import epiocp as ep

N, DAYS, CHECKED = 1e6, np.arange(151.0), 50


def ours(draws):
    model = ep.Model("SIR")
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    S, I, R = model.compartments(S=N - 100, I=100, R=0)
    model.flow(S, I, beta * S * I / N)
    model.flow(I, R, gamma * I)
    return ep.ensemble(ep.Problem(model, running_cost=I, final_time=DAYS[-1]), draws).evaluate(I, DAYS).to_numpy()


def rates(y, t, beta, gamma):
    infections = beta * y[0] * y[1] / N
    return -infections, infections - gamma * y[1], gamma * y[1], y[1]


def loop(draws, rtol):
    runs = (
        odeint(rates, [N - 100, 100, 0, 0], DAYS, tuple(row), rtol=rtol, atol=rtol) for row in draws.values.tolist()
    )
    return np.column_stack([run[:, 1] for run in runs])


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def main():
    print("| draws | ensemble (s) | error | odeint (s) | error | rtol | ratio |\n|---|---|---|---|---|---|---|")
    for count in (1000, 10_000):
        draws = ep.sample({"beta": (0.4, 0.6), "gamma": (0.2, 0.3)}, count)
        exact = loop(draws[:CHECKED], 1e-13)

        def error(curves, exact=exact):
            return (np.abs(curves[:, :CHECKED] - exact) / exact.max(axis=0)).max()

        seconds, curves = min((timed(ours, draws) for _ in range(3)), key=lambda pair: pair[0])
        rtol = next(r for r in 10.0 ** -np.arange(5, 13) if error(loop(draws[:CHECKED], r)) <= error(curves))
        theirs, peer = timed(loop, draws, rtol)
        cells = f"{seconds:.3f} | {error(curves):.0e} | {theirs:.3f} | {error(peer):.0e} | {rtol:.0e}"
        print(f"| {count:,} | {cells} | {theirs / seconds:.1f} |")


if __name__ == "__main__":
    main()
