"""Solve every problem that we have an answer for, and random ones, with default options; and compare two checkouts.

Each solve has a process of its own, on one thread. Its processor time runs from stating the problem to its answer, and
its memory is that process's peak.
"""

import argparse
import fnmatch
import json
import math
import multiprocessing
import statistics
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from worker import ENVIRONMENT, ROOT, peak_megabytes

sys.path.append(str(Path(__file__).resolve().parents[1]))

from parts import table

SAME_COST = 2e-6  # two verified costs may differ by twice the default `tol`
LONG = 600  # seconds, for the large problems
OVERRUN = 30  # seconds past its time limit, after which a solve is killed


class Case(NamedTuple):
    build: Callable
    best: float | None = None  # the least cost known
    rtol: float = 1e-6
    time_limit: float = 30


def cases(seeds):
    """By "suite/name"."""
    import combined_problems
    import date_cases
    import delay_cases
    import hard_cases
    import outside_cases
    import plan_models
    from references import CATALOG

    import epiocp as ep

    found = {}
    for name in ep.catalog().index:
        found[f"catalogue/{name}"] = Case(partial(ep.load, name), CATALOG.get(name, {}).get("cost"))
    for name, (build, cost, rtol, _) in hard_cases.CASES.items():
        found[f"hard/{name}"] = Case(build, cost, rtol)
    for build, cost, *_ in date_cases.CASES:
        found[f"dates/{build.__name__}"] = Case(build, cost)
    for build, cost in delay_cases.CASES:
        found[f"delays/{build.__name__}"] = Case(build, cost)
    for name, entry in outside_cases.CASES.items():
        found[f"outside/{name}"] = Case(*entry)
    found["outside/hiv"] = Case(outside_cases.hiv, outside_cases.HIV_COST, time_limit=LONG)
    for name, plan in plan_models.PLANS.items():
        found[f"plans/{name}"] = Case(lambda plan=plan: plan_models.problem(plan.build()), plan.best, plan.rtol, LONG)
    for seed in seeds:
        found[f"combined/{seed}"] = Case(partial(combined_problems.build, seed), time_limit=20)
    return found


def solve(problem, time_limit, without):
    """No public option switches a remedy off."""
    if not without:
        return problem.solve(time_limit=time_limit)
    from epiocp._options import Options
    from epiocp._problem import solve_with
    from epiocp.direct._remedies import Branch, Remedy

    known = Remedy.__members__ | Branch.__members__
    options = Options(time_limit=time_limit, without=frozenset(known[name] for name in without))
    return solve_with(problem._definition, None, options)


def solved(case, without):
    import epiocp as ep

    began, row = time.process_time(), {}
    problem = case.build()
    try:
        solution = solve(problem, case.time_limit, without)
        row["status"] = solution.status
    except ep.SolveError as error:
        solution = error.solution
        row["status"] = "infeasible" if isinstance(error, ep.InfeasibleError) else "failed"
    row |= {"seconds": time.process_time() - began, "megabytes": peak_megabytes()}
    if solution is not None:
        row["remedies"] = list(dict.fromkeys(solution.stats.get("recoveries", [])))
    if row["status"] in ("optimal", "inaccurate"):
        loss = -solution.cost if problem.maximize else solution.cost
        row |= {"cost": solution.cost, "loss": loss, "error": solution.error}
        if case.best is not None:
            row["above"] = (solution.cost - case.best) / abs(case.best)
            row["status"] = "dearer" if row["status"] == "optimal" and row["above"] > case.rtol else row["status"]
    return row


def in_a_child(case, without):
    """A fork has the libraries loaded already, and its crash or overrun loses one row only."""
    context = multiprocessing.get_context("fork")
    answers, pipe = context.Pipe(duplex=False)
    child = context.Process(target=lambda: pipe.send(solved(case, without)))
    child.start()
    pipe.close()
    try:
        in_time = answers.poll(case.time_limit + OVERRUN)
        return answers.recv() if in_time else {"status": "overran", "seconds": case.time_limit + OVERRUN}
    except EOFError:
        return {"status": "crashed", "seconds": 0.0}
    finally:
        child.kill()
        child.join()


def serve(options):
    """Print a line of JSON for each case, with whichever epiocp this process imports."""
    import epiocp as ep

    warnings.simplefilter("ignore")
    import_module("scipy.stats")  # the sampler loads it on first use, once in a process
    ep.load("seiqrs").solve()
    for name, case in cases(range(options.first, options.first + options.count)).items():
        if any(fnmatch.fnmatch(name, f"*{pattern}*") for pattern in options.patterns or ["*"]):
            print(json.dumps({"name": name} | in_a_child(case, options.without)), flush=True)


def measured(source, options, without=()):
    """The rows of a file that was saved, or else of a run of the checkout in that folder."""
    if source.is_file():
        return {row["name"]: row for row in map(json.loads, source.read_text().splitlines())}
    seeds = ["--first", str(options.first), "--count", str(options.count)]
    switched_off = [f"--without={name}" for name in without]
    command = [sys.executable, __file__, "--serve", *seeds, *switched_off, *options.patterns]
    rows = {}
    with subprocess.Popen(command, env=ENVIRONMENT | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE) as server:
        for row in map(json.loads, server.stdout):
            rows[row["name"]] = row
            print(row["name"], *cells(row), sep=" | ", file=sys.stderr, flush=True)
    return rows


COLUMNS = ["status", "cost", "above the best known", "CPU s", "MB", "remedies"]


def cells(row):
    forms = {"cost": ",.10g", "above": "+.1e", "seconds": ".2f", "megabytes": ",.0f"}
    numbers = [f"{row[key]:{form}}" if key in row else "" for key, form in forms.items()]
    return [row["status"], *numbers, "; ".join(row.get("remedies", []))]


def by_suite(rows):
    suites = {}
    for name, row in rows.items():
        suites.setdefault(name.partition("/")[0], []).append(row)
    return suites


def summarise(rows):
    lines = []
    for suite, own in by_suite(rows).items():
        statuses = ", ".join(f"{count} {status}" for status, count in Counter(r["status"] for r in own).most_common())
        seconds = sorted(row["seconds"] for row in own)
        times = [statistics.median(seconds), seconds[math.ceil(0.95 * len(seconds)) - 1], sum(seconds)]
        memory = max(row.get("megabytes", 0) for row in own)
        lines.append([suite, statuses, *(f"{value:.2f}" for value in times), f"{memory:,.0f}"])
    table("Suites", ["Suite", "Outcomes", "Median CPU s", "95% within", "In all", "Most MB"], lines)
    remedies = Counter(remedy for row in rows.values() for remedy in row.get("remedies", []))
    table("Remedies", ["Remedy", "Solves"], remedies.most_common())


def compare(ours, theirs):
    """Every case whose outcome differs, and by suite the ratio of the times where both are optimal."""
    shared = {name: row for name, row in ours.items() if name in theirs}
    changes = []
    for name, row in shared.items():
        other = theirs[name]
        gain = (other["loss"] - row["loss"]) / (abs(other["loss"]) or 1) if "loss" in row and "loss" in other else 0
        if row["status"] != other["status"] or abs(gain) > SAME_COST:
            changes.append([name, row["status"], other["status"], f"{gain:+.1e}" if gain else ""])
    table("Differences", ["Case", "Here", "There", "Cheaper here by"], changes)
    lines = []
    for suite, own in by_suite(shared).items():
        pairs = [(row, theirs[row["name"]]) for row in own]
        speeds = [b["seconds"] / a["seconds"] for a, b in pairs if a["status"] == b["status"] == "optimal"]
        if speeds:
            lines.append([suite, len(speeds), f"{statistics.geometric_mean(speeds):.2f}×", f"{min(speeds):.2f}×"])
    table("Speed here, against there", ["Suite", "Optimal in both", "Geometric mean", "Least"], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", metavar="PATTERN", help="only names that contain one, as `outside/`")
    parser.add_argument("--of", type=Path, default=ROOT, help="a checkout, or a file from --save; default: this one")
    parser.add_argument("--against", type=Path, help="another checkout, or a file from --save")
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep the rows, as lines of JSON")
    parser.add_argument("--first", type=int, default=0, help="the first seed of the random problems")
    parser.add_argument("--count", type=int, default=60, help="how many of those; default: 60")
    parser.add_argument(
        "--without", action="append", default=[], metavar="REMEDY", help="or branch, as `CHORD` or `WARM`"
    )
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for source in filter(None, (options.of, options.against)):
        if not source.is_file() and not (source / "epiocp" / "__init__.py").is_file():
            parser.error(f"{source} is neither a checkout of epiocp nor a file")
    if options.serve:
        return serve(options)
    rows = measured(options.of, options, options.without)
    if options.save:
        options.save.write_text("".join(f"{json.dumps(row)}\n" for row in rows.values()))
    table("Cases", ["Case", *COLUMNS], [[name, *cells(row)] for name, row in rows.items()])
    summarise(rows)
    if options.against:
        compare(rows, measured(options.against, options))
    return None


if __name__ == "__main__":
    main()
