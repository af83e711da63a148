"""How a sweep's time and memory grow with its points, and what two workers gain. Prints a Markdown table.

Each row is a fresh process that sweeps beta over [0.5e-4, 2e-4] on sqeiar, after a first sweep of five points.
The time includes starting the workers. "Kept" is the size of the objects that the result holds; "peak
growth" is how far the sweep raised the peak resident size of the calling process.
"""

import argparse
import gc
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from types import FunctionType, ModuleType

import numpy as np
from joblib.externals.loky import get_reusable_executor

import epiocp as ep


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def reachable(root, known):
    """The bytes of the objects that `root` holds, other than those whose ids are in `known`."""
    total, pending = 0, [root]
    while pending:
        item = pending.pop()
        if id(item) not in known and not isinstance(item, type | FunctionType | ModuleType):
            known.add(id(item))
            total += sys.getsizeof(item)
            pending += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return total


def measure(points, workers):
    problem = ep.load("sqeiar")
    ep.sweep(problem, {"beta": np.linspace(0.5e-4, 2e-4, 5)})
    known = {id(item) for item in gc.get_objects()}
    before, began = peak(), time.perf_counter()
    study = ep.sweep(problem, {"beta": np.linspace(0.5e-4, 2e-4, points)}, workers=workers)
    seconds, growth = time.perf_counter() - began, peak() - before
    if workers > 1:  # idle workers would keep this process from ending
        get_reusable_executor(reuse=True).shutdown()
    return seconds, growth, reachable(study, known), int((study.to_frame().status == "optimal").sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[100, 1000])
    sizes = parser.parse_args().points
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print("| Points | Workers | Optimal | Seconds | ms a point | Speed-up | Kept, MB | Peak growth, MB |")
    print("|---" * 8 + "|")
    for points in sizes:
        times = []
        for workers in (1, 2):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, growth, kept, optimal = process.submit(measure, points, workers).result()
            times.append(seconds)
            cells = f"{seconds:.2f} | {1e3 * seconds / points:.1f} | {times[0] / seconds:.2f}"
            print(f"| {points} | {workers} | {optimal} | {cells} | {kept / 1e6:.1f} | {growth / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
