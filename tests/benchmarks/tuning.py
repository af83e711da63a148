"""The search for each peer's cheapest settings that reach the tolerance, kept in tuned.json.

"tuned" chooses the uniform mesh, the degree, yapss's kind of points, the guess and the cost's scale.
"options" goes on to choose IPOPT's and MUMPS's options as well. A mesh that is right only because its errors
cancel is accepted, which favours the peers. Trials are compared by CPU time, which a busy machine disturbs least.
"""

import json
import math
import sys
from pathlib import Path

TOLERANCE = 1e-6
FILE = Path(__file__).with_name("tuned.json")
_INTERVALS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128)
_STARTS = [{"effort": 0.1}, {"effort": 0.25}, {"effort": 0.9}, {"weight": 1}, {"weight": 10}, {"weight": 1000}]
_OPTIONS = [
    {"mumps_permuting_scaling": 0, "mumps_scaling": 0},
    {"mumps_pivot_order": 0},
    {"mumps_mem_percent": 100, "min_refinement_steps": 0},
    {"mu_strategy": "adaptive"},
    {"mu_strategy": "monotone", "mu_init": 1e-3},
    {"tol": 1e-6},
    {"tol": 1e-5},
]
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
_WARM |= {f"warm_start_{name}": 1e-8 for name in ("bound_push", "bound_frac", "mult_bound_push")}


def load():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def save(key, found):
    entries = sorted((load() | {key: found}).items())
    FILE.write_text("{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}\n")


def error(cost, reference):
    return abs(cost / reference - 1) if cost is not None and math.isfinite(cost) else math.inf


class Search:
    """The fastest accurate settings so far. `trial(settings)` gives the error and the seconds."""

    def __init__(self, trial):
        self.trial, self.best, self.seconds = trial, None, math.inf

    def offer(self, settings):
        miss, seconds = self.trial(settings)
        if miss <= TOLERANCE and self.best is None:
            self.best, self.seconds = settings, seconds
        elif miss <= TOLERANCE and seconds < 1.6 * self.seconds:
            # The machine's speed drifts, so the holder is timed again beside the challenger.
            rounds = max(1, min(5, int(0.5 / seconds)))
            pairs = [(self.trial(self.best)[1], self.trial(settings)[1] if i else seconds) for i in range(rounds)]
            self.seconds, seconds = map(min, zip(*pairs, strict=True))
            if seconds < self.seconds:
                self.best, self.seconds = settings, seconds
        return miss, seconds

    def mesh(self, base, degree):
        """Add intervals until the cost is right, or until this degree can no longer be the cheapest."""
        comparable = self.best and self.best.get("each_phase") == base.get("each_phase")
        nodes = self.best["degree"] * self.best["intervals"] if comparable else 0
        least = nodes / 2 / degree - 1
        for count in _INTERVALS:
            if count < least:
                continue
            if nodes and degree * count > 2 * nodes:
                return
            miss, seconds = self.offer(base | {"degree": degree, "intervals": count})
            if miss <= TOLERANCE or (seconds > 1.3 * self.seconds and math.isfinite(miss)):
                return
            if miss > 300 * TOLERANCE:
                least = 1.5 * count

    def finish(self, changes, options):
        if self.best is None:
            raise SystemExit("No mesh reached the tolerance.")
        for change in changes:
            if self.best | change != self.best:
                self.offer(self.best | change)
        tuned = self.best
        for change in options:
            self.offer(self.best | {"ipopt": self.best.get("ipopt", {}) | change})
        return {"tuned": tuned, "options": self.best}


def tune(worker, name, reference):
    def trial(settings):
        answer = worker("solve", name=name, settings=settings)
        return error(answer["result"], reference), answer["cpu"]

    search = Search(trial)
    degrees = (5, 4, 6, 8) if name == "seir_age_groups" else (5, 3, 4, 6, 8, 12, 20)
    layouts = [{}, {"each_phase": True}] if name == "seir_unreported" else [{}]
    if name == "sqeiar_impulsive":
        degrees, layouts = (4, 3, 2, 5, 6), [{"each_phase": True}]
    kinds = [{"points": points} for points in ("lg", "lgr", "lgl")] if worker.side == "yapss" else [{}]
    for layout in layouts:
        for kind in kinds:
            for degree in degrees:
                search.mesh({"effort": 0.5, "weight": 100} | layout | kind, degree)
    _keep(f"{name} {worker.side}", search, search.finish(_STARTS, _OPTIONS))


def tune_sweep(worker, name, values, references):
    """The cheapest settings with which every point is right."""

    def trial(settings):
        answer = worker("sweep", name=name, settings=settings, values=values)
        return max(map(error, answer["result"], references)), answer["cpu"]

    search = Search(trial)
    base = {"effort": 0.5, "weight": 100, "ipopt": _WARM}
    for degree in (5, 4, 6, 8):
        search.mesh(base, degree)
    if search.best is None:
        search.mesh(base | {"nonnegative": True}, 5)
    barriers = [{"ipopt": _WARM | {"mu_init": mu}} for mu in (1e-4, 1e-8)]
    _keep("sweep Opti", search, search.finish([{"weight": 10}, {"weight": 1000}, *barriers], _OPTIONS))


def _keep(key, search, found):
    save(key, found)
    print(f"{key}: {1e3 * search.seconds:.0f} ms with {found['options']}", file=sys.stderr)
