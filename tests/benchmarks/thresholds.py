"""The CPU time of maps of R0 and of bifurcation diagrams. Prints a Markdown table.

A map is set beside a loop over `ep.r0`, which is timed on a sample of its points and checked against it there.
"""

import sys
import time
from pathlib import Path

import numpy as np

import epiocp as ep

sys.path.insert(0, str(Path(__file__).parents[1]))
from threshold_cases import preyed_on, treated, waning

SIDE, SAMPLE = 100, 10


def timed(work, *args):
    began = time.process_time()
    result = work(*args)
    return result, time.process_time() - began


def one_by_one(model, points):
    return [ep.r0(model.with_values(**row)) for _, row in points.iterrows()]


def main():
    ep.r0(treated())  # loads SciPy
    maps = {
        "seiqrs": (ep.load("seiqrs").model, {"beta": (0.05, 0.8), "b": (0.01, 0.2)}),
        "seir_age_groups": (ep.load("seir_age_groups").model, {"beta": (0.01, 0.1), "gamma": (0.1, 0.5)}),
        "prey and predator": (preyed_on(), {"m": (0.1, 1), "b": (1, 20)}),
    }
    print("| Work | Seconds | A loop over `ep.r0` |\n|---|---|---|")
    for name, (model, ranges) in maps.items():
        result, seconds = timed(ep.r0_map, model, {key: np.linspace(*ends, SIDE) for key, ends in ranges.items()})
        points = result.to_frame().sample(SAMPLE, random_state=0)
        singly, loop = timed(one_by_one, model, points[list(ranges)])
        np.testing.assert_allclose(points["R0"], singly, rtol=1e-8)
        print(f"| {SIDE} × {SIDE} map, {name} | {seconds:.2f} | {loop * SIDE**2 / SAMPLE:.0f} |")
    diagrams = {
        "saturated treatment": (treated(), "beta", (0, 3e-3)),
        "waning in six stages": (waning(6), "beta", (0.5, 10)),
        "prey and predator": (preyed_on(), "m", (0.05, 1)),
    }
    for name, arguments in diagrams.items():
        print(f"| Bifurcation diagram, {name} | {timed(ep.bifurcation, *arguments)[1]:.2f} | |")


if __name__ == "__main__":
    main()
