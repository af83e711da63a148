"""The CPU time of maps of R0, of the periodic R0 and of bifurcation diagrams. Prints a Markdown table.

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


def seasonal():
    model = ep.Model()
    S, E, I = model.compartments(S=0.99, E=0, I=0.01)
    beta, amplitude = model.parameters(beta=0.06, amplitude=0.8)
    model.flow(S, E, beta * (1 + amplitude * np.cos(2 * np.pi * model.t / 365)) * S * I)
    model.flow(E, I, E / 30)
    model.flow(I, S, I / 25)
    model.infected(E, I)
    return model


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
    seis = seasonal()
    ep.periodic_r0(seis, 365)
    print(f"| Periodic R0, SEIS | {timed(ep.periodic_r0, seis, 365)[1]:.2f} | |")
    grid = {"beta": np.linspace(0.02, 0.1, 50), "amplitude": np.linspace(0, 1, 50)}
    print(f"| 50 × 50 map of it | {timed(lambda: ep.r0_map(seis, grid, period=365))[1]:.2f} | |")
    diagrams = {
        "saturated treatment": (treated(), "beta", (0, 3e-3)),
        "waning in six stages": (waning(6), "beta", (0.5, 10)),
        "prey and predator": (preyed_on(), "m", (0.05, 1)),
    }
    for name, arguments in diagrams.items():
        print(f"| Bifurcation diagram, {name} | {timed(ep.bifurcation, *arguments)[1]:.2f} | |")


if __name__ == "__main__":
    main()
