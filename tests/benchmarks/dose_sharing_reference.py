"""The reference optima of the catalogue's `dose_sharing`, by plain collocation on two meshes from three starts.

The problem is stated afresh, and nothing of epiocp is used.
"""

import numpy as np
import peer_plain
from plan_models import Plan

SIZES = np.array([2_200_000, 4_000_000, 2_500_000, 1_300_000])
CONTACTS = np.array([[180, 90, 20, 5], [90, 320, 70, 15], [20, 70, 90, 15], [5, 15, 15, 20]]) * 1e5 / SIZES[:, None]
DEATHS_PER_100_000 = np.array([2, 50, 600, 5_000])


def plan(beta, effort):
    def equations(xp, t, S, E, I, v):
        force = beta * xp.matmul(CONTACTS, I / SIZES)
        rates = {"S": -(force + v) * S, "E": force * S - E / 4, "I": E / 4 - I / 5}
        return rates, xp.sum(DEATHS_PER_100_000 * I) / 5e5, {"supply": (xp.sum(v * S), 50_000)}

    initial = {"S": SIZES - SIZES / 500, "E": SIZES / 1000, "I": SIZES / 1000}
    return Plan(initial, {"v": np.full(4, 0.1)}, {"v": effort}, 140, equations, hold=7)


if __name__ == "__main__":
    for beta in (0.024, 0.04):
        for effort, intervals, degree in ((0.01, 20, 6), (0.1, 20, 6), (0.04, 40, 6)):
            stated = plan(beta, effort)
            cost = peer_plain.solve(stated, peer_plain.guess(stated), intervals, degree, tol=1e-11)
            print(f"beta {beta}, from {effort:.0%} of the bound, {intervals} × {degree}: {cost:.10g}")
