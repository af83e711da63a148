"""Time epiocp on plans of a health agency's size, beside their baselines, and print Markdown tables.

Each run has a new process on one thread. Its CPU time runs from stating the problem to its cost, and its memory is
the whole process's peak. epiocp has its default options and verifies its answer. Plain collocation is given its mesh,
guess and scales for nothing, and verifies nothing.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from plan_models import PLANS, problem
from worker import ENVIRONMENT, ROOT, peak_megabytes

sys.path.append(str(Path(__file__).resolve().parents[1]))

from parts import table

FAMILIES = {"ages": (4, 9, 16), "regions": (10, 30, 100), "capped": (20, 60, 200)}


class Run(NamedTuple):
    status: str
    cost: float = math.nan
    seconds: float = math.nan
    megabytes: float = math.nan

    def cells(self):
        numbers = zip(self[1:], (",.9g", ".2f", ",.0f"), strict=True)
        return [self.status, *(f"{value:{form}}" if math.isfinite(value) else "" for value, form in numbers)]


def _by_epiocp(plan, _):
    import scipy.integrate

    import epiocp as ep

    warnings.simplefilter("ignore", ep.AccuracyWarning)
    assert ep.Problem and scipy.integrate  # the other side has CasADi and SciPy before its clock starts, too
    began = time.process_time()
    try:
        solution = problem(plan).solve()
    except ep.SolveError as error:
        print(error, file=sys.stderr)
        return "failed", math.nan, time.process_time() - began
    return solution.status, solution.cost, time.process_time() - began


def _by_plain_collocation(plan, mesh):
    import peer_plain

    start, began = peer_plain.guess(plan), time.process_time()
    cost = peer_plain.solve(plan, start, *mesh)
    return "converged" if math.isfinite(cost) else "failed", cost, time.process_time() - began


SIDES = {"epiocp": _by_epiocp, "plain": _by_plain_collocation}


def measured(side, name, patience):
    """In a new process."""
    command, environment = [sys.executable, __file__, name, "--inside", side], ENVIRONMENT | {"PYTHONPATH": str(ROOT)}
    try:
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=patience)
    except subprocess.TimeoutExpired:
        return Run(f"none in {patience:g} s")
    return Run("crashed") if done.returncode else Run(*json.loads(done.stdout.splitlines()[-1]))


def baseline(name, options):
    """Its label and its run."""
    kind = PLANS[name].baseline
    if kind is None or options.alone:
        return "", Run("")
    return f"plain, {kind[0]} × {kind[1]}", measured("plain", name, options.patience)


def reached(name, run):
    entry = PLANS[name]
    return run.status == "optimal" and (entry.best is None or run.cost <= entry.best * (1 + entry.rtol))


def compare(options):
    ours, rows, speeds = {}, [], {}
    for name in options.names:
        ours[name] = run = measured("epiocp", name, options.patience)
        (label, other), best = baseline(name, options), PLANS[name].best
        if math.isfinite(other.cost):
            speeds[name] = other.seconds / run.seconds if reached(name, run) else 0.0
        above = f"{run.cost / best - 1:+.1e}" if best and math.isfinite(run.cost) else ""
        rows.append(
            [name, *run.cells(), above, label, *other.cells(), f"{speeds[name]:.2f}×" if name in speeds else ""]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    note = (
        f"{sum(reached(*item) for item in ours.items())} of {len(ours)} are optimal and reach any cost known for them."
    )
    if speeds:
        mean, least = math.prod(speeds.values()) ** (1 / len(speeds)), min(speeds.values())
        note += (
            " Speed is the baseline's time over epiocp's, or 0 without such an answer. Over the"
            f" {len(speeds)} with a baseline, its geometric mean is **{mean:.2f}×** and its least {least:.2f}×."
        )
    columns = ["status", "cost", "CPU s", "MB"]
    header = ["Plan", *columns, "above the best known", "Baseline", *columns, "Speed"]
    table("Plans", header, rows, f"{note} Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores.")
    return ours


def growth(runs):
    rows = []
    for family, sizes in FAMILIES.items():
        names = {size: f"{family}_{size}" for size in sizes}
        times = {size: runs[name].seconds for size, name in names.items() if name in runs and reached(name, runs[name])}
        if len(times) > 1:
            few, many = min(times), max(times)
            power = math.log(times[many] / times[few]) / math.log(many / few)
            seconds = ", ".join(f"{value:.2f}" for value in times.values())
            rows.append([family, ", ".join(map(str, times)), seconds, f"{power:.2f}"])
    if rows:
        note = "The power is that of the size, from the first to the last; 1 is linear."
        table("Growth", ["", "Sizes", "CPU s", "Power"], rows, note)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(PLANS)}")
    parser.add_argument("--alone", action="store_true", help="leave out the baselines")
    parser.add_argument("--patience", type=float, default=300, help="seconds before a run is ended; default: 300")
    parser.add_argument("--inside", choices=SIDES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.names = options.names or list(PLANS)
    if unknown := [name for name in options.names if name not in PLANS]:
        parser.error(f"there is no plan `{unknown[0]}`; choose from {', '.join(PLANS)}")
    if options.inside:
        entry = PLANS[options.names[0]]
        print(json.dumps([*SIDES[options.inside](entry.build(), entry.baseline), peak_megabytes()]))
    else:
        growth(compare(options))


if __name__ == "__main__":
    main()
