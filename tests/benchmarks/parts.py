"""The benchmark's parts. Each prints its Markdown tables."""

import math
import statistics
import subprocess
import sys
import time
from functools import partial

import tuning
from references import AGE_GROUPS_COST, CATALOG
from tuning import TOLERANCE, error
from worker import ENVIRONMENT, Worker

SEVEN = ["seiqrs", "seir_unreported", "seqirs", "seir_saturated", "sqeiar", "sqeiar_free_time", "sqeiar_impulsive"]
GROUPS = "seir_age_groups"
REFERENCES = {name: CATALOG[name]["cost"] for name in SEVEN} | {GROUPS: AGE_GROUPS_COST}
PEERS = ("Opti", "yapss")
LEVELS = {"tuned": "tuned", "options": "tuned, with IPOPT's options too"}
BETAS = [0.5e-4 + 1.5e-4 * i / 49 for i in range(50)]
# No guess and no scaling. yapss has a default mesh; Opti has none, so it gets a customary one.
_PATIENCE = {"max_cpu_time": 30.0}
UNTUNED = {"Opti": {"degree": 3, "intervals": 50, "ipopt": _PATIENCE}, "yapss": {"ipopt": _PATIENCE}}


def table(title, header, rows, note=""):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n## {title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n")
    print(f"\n{note}\n" if note else "", end="", flush=True)


def race(calls, repeats, clock):
    """Each call's answer with its best `seconds`. They take turns, so that a busy spell slows them all."""
    rounds = [{key: call() for key, call in calls.items()} for _ in range(repeats)]
    return {key: answer | {"seconds": min(r[key][clock] for r in rounds)} for key, answer in rounds[-1].items()}


def _ms(answer):
    return f"{1e3 * answer['seconds']:,.0f}"


def _error(miss):
    return f"{miss:.0e}" if math.isfinite(miss) else "failed"


def _times(ratio):
    return f"{ratio:.2f}×" if math.isfinite(ratio) else "none"


def _mesh(settings):
    mesh = f"{settings['intervals']} × {settings['degree']} {settings.get('points', '').upper()}".strip()
    return mesh + (" a phase" if settings.get("each_phase") else "")


def _speed(answers, peer, name):
    """Our speed over that of one peer. Only a right answer has a time."""
    right = {key: a["seconds"] for key, a in answers.items() if error(a["result"], REFERENCES[name]) <= TOLERANCE}
    return right.get(peer, math.nan) / right.get("epiocp", math.nan)


def _warm(worker):
    settings = {} if worker.side == "epiocp" else {"settings": tuning.load()[f"seiqrs {worker.side}"]["tuned"]}
    return worker("solve", name="seiqrs", **settings)


def problems(workers, names, repeats, clock):
    tuned, results = tuning.load(), {}
    for worker in workers.values():
        _warm(worker)
    for name in names:
        calls = {"epiocp": partial(workers["epiocp"], "solve", name=name)}
        for side in PEERS:
            for level, settings in tuned[f"{name} {side}"].items():
                calls[side, level] = partial(workers[side], "solve", name=name, settings=settings)
        results[name] = race(calls, repeats, clock)

    for level, title in LEVELS.items():
        rows, speeds = [], {side: [] for side in PEERS}
        for name, answers in results.items():
            row = [name]
            for key in ("epiocp", *((side, level) for side in PEERS)):
                row += [_ms(answers[key]), _error(error(answers[key]["result"], REFERENCES[name]))]
                if key != "epiocp":
                    speeds[key[0]].append(_speed(answers, key, name))
                    row += [_mesh(tuned[f"{name} {key[0]}"][level]), _times(speeds[key[0]][-1])]
            rows.append(row)
        of_peers = [title for side in PEERS for title in (f"{side}, ms", "error", "mesh", "speed")]
        header = ["Problem", "epiocp, ms", "error", *of_peers]
        note = f"Best of {repeats}. A mesh is intervals × degree. A speed is that peer's time over epiocp's."
        for side, own in speeds.items() if len(names) > 1 else ():
            note += f" Against {side} its geometric mean is **{_times(math.prod(own) ** (1 / len(own)))}**."
        table(f"{_subject(names)}: peers {title}", header, rows, note)


def _subject(names):
    return "16 age groups" if names == [GROUPS] else "The papers' problems"


def untuned(workers, names, clock):
    rows = []
    for side in PEERS:
        _warm(workers[side])
    for name in names:
        calls = {side: partial(workers[side], "solve", name=name, settings=UNTUNED[side]) for side in PEERS}
        rows.append([name])
        for answer in race(calls, 1, clock).values():
            rows[-1] += [_ms(answer), _error(error(answer["result"], REFERENCES[name]))]
    note = (
        "One run, with a flat guess and no scaling. Opti has about 50 intervals of degree 3, and yapss its default "
        f"mesh in each phase. IPOPT is stopped after {_PATIENCE['max_cpu_time']:g} s."
    )
    table("Peers untuned", ["Problem", "Opti, ms", "error", "yapss, ms", "error"], rows, note)


def memory(pythons):
    """Each in a new process, since a peak is never forgotten."""
    row = []
    for side, python in pythons.items():
        settings = {} if side == "epiocp" else {"settings": tuning.load()[f"{GROUPS} {side}"]["tuned"]}
        with Worker(side, python) as worker:
            row.append(f"{worker('solve', name=GROUPS, **settings)['peak']:,.0f}")
    table("16 age groups: peak memory of the whole process", [f"{side}, MB" for side in pythons], [row])


def sweep_references(workers):
    references = workers["epiocp"]("tight", name="sqeiar", values=BETAS)["result"]
    if not all(map(math.isfinite, references)):
        raise SystemExit("A tight solve was inaccurate, so the sweep has nothing to be checked against.")
    return references


def sweep(workers, repeats, clock):
    references = sweep_references(workers)
    _warm(workers["Opti"])
    calls = {"epiocp, one worker": partial(workers["epiocp"], "sweep", name="sqeiar", values=BETAS)}
    for level, settings in tuning.load()["sweep Opti"].items():
        label = f"Opti {LEVELS[level]} ({_mesh(settings)})"
        calls[label] = partial(workers["Opti"], "sweep", name="sqeiar", settings=settings, values=BETAS)
    answers, rows = race(calls, repeats, clock), []
    for label, answer in answers.items():
        misses = [error(cost, reference) for cost, reference in zip(answer["result"], references, strict=True)]
        speed = _times(answer["seconds"] / answers["epiocp, one worker"]["seconds"])
        rows.append([label, _ms(answer), sum(miss > TOLERANCE for miss in misses), _error(max(misses)), speed])
    note = f"Best of {repeats}. Both are warm-started, and checked against separate solves by epiocp with tol=1e-8."
    table("50 values of β on sqeiar", ["", "ms", "Wrong answers", "Largest error", "Time over epiocp's"], rows, note)


def infeasible(repeats, clock):
    caps = {
        "optimal": [0.08 + 0.08 * i / 11 for i in range(12)],
        "infeasible": [0.02 + 0.03 * i / 11 for i in range(12)],
    }
    with Worker("epiocp") as worker:
        _warm(worker)
        answers = race({kind: partial(worker, "capped_sweep", caps=own) for kind, own in caps.items()}, repeats, clock)
    if any(set(answer["result"]) != {kind} for kind, answer in answers.items()):
        raise SystemExit("A point of the sweeps under a cap does not have the status that it should.")
    feasible, broken = (answer["seconds"] / 12 for answer in answers.values())
    row = [f"{1e3 * feasible:.0f}", f"{1e3 * broken:.0f}", _times(broken / feasible)]
    table("A point of a sweep of an SIR model's cap", ["Feasible, ms", "Infeasible, ms", "Ratio"], [row])


def linearity(repeats, clock):
    families = {
        "denser_impulses": ("Impulses within sqeiar's 35 days", "count"),
        "longer_impulses": ("Daily impulses on seiqrs, the horizon growing with them", "count"),
        "longer_horizon": ("Days of seiqrs with periodic contacts", "days"),
    }
    rows = []
    for function, (label, argument) in families.items():
        with Worker("epiocp") as few, Worker("epiocp") as many:
            sizes = {35: few, 350: many}
            before = {size: _warm(worker)["peak"] for size, worker in sizes.items()}
            calls = {size: partial(worker, function, **{argument: size}) for size, worker in sizes.items()}
            added = [call()["peak"] - before[size] for size, call in calls.items()]
            small, large = answers = race(calls, repeats, clock).values()
        times = [_ms(answer) if math.isfinite(answer["result"]) else "inaccurate" for answer in answers]
        rows.append([label, *times, _times(large["seconds"] / small["seconds"]), *(f"{mb:.1f}" for mb in added)])
    note = f"Best of {repeats}; linear growth is 10×. Memory is the peak beyond that of a process that solved seiqrs."
    table("From 35 to 350", ["", "35, ms", "350, ms", "Growth", "35, MB", "350, MB"], rows, note)


def imports(repeats, clock):
    timer = (time.perf_counter if clock == "wall" else time.process_time).__name__
    seconds = {"import epiocp": [], "import casadi, numpy, pandas": []}
    for _ in range(repeats):
        for statement, found in seconds.items():
            code = f"from time import {timer} as now; start = now(); {statement}; print(now() - start)"
            found.append(float(subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT)))
    ours, theirs = map(statistics.median, seconds.values())
    row = [f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", _times(ours / theirs)]
    header = [*(f"`{statement}`, ms" for statement in seconds), "Ratio"]
    table("Import time", header, [row], f"Median of {repeats} new processes.")
