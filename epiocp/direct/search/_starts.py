"""What the screen says of how to begin: from which policies, in which variables, and with which constraints."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._errors import EquationError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._structure import free_slots, structure, unseedable
from ...simulation._faults import point
from ...simulation._piecewise import Piecewise
from ...verification._echoes import echoes
from .._job import Job
from ..collocation._logarithms import LINEAR_STATES, Logarithms, choose, with_caps
from ._designs import rungs
from ._feedback import mitigating
from ._screen import Screen, moving_values
from ._trials import ROUGH, Trial

_NEIGHBOURS = 4  # a policy that beats this many of those nearest to it marks a valley (Törn and Viitanen's rule)
_SAME_COURSE = 0.02  # of the states' sizes
SMALL_MODEL = 12  # states. A larger one affords fewer starts.
_MOST_STARTS = {True: 4, False: 2}
_MOST_TESTED = 6
_ON_THE_WAY = np.array([0.15, 0.4, 0.7])  # from a policy to the best one
_HOPELESS = 10.0  # times the size of the best policy's cost, by which another's may exceed it and still be tried


class Tactic(NamedTuple):
    careful: bool = False
    fineness: float = 1.0
    logs: Logarithms = LINEAR_STATES
    patience: int | None = None  # the iterations allowed for the first pass, if fewer than usual
    steps: bool = False  # let a control switch if its own cost is a trifle
    sketch: bool = False  # begin with two nodes in each calm interval, enough to see where a start leads


def _distances(definition: Definition, screen: Screen, chosen: np.ndarray) -> np.ndarray:
    """Between each two policies: how far their courses, or their free values, are apart."""
    courses = screen.courses(chosen)[:, :: 1 + len(screen.edges) // 12, 3::3]
    courses = courses.reshape(len(chosen), -1, courses.shape[3])[..., :: 1 + courses.shape[3] // 24]
    courses = courses / (np.abs(courses).max(axis=(0, 1)) + 1e-300)
    apart = np.abs(courses[:, None] - courses).mean(axis=2).max(axis=2)
    values = screen.p[chosen][:, free_slots(definition)]
    values = values / (np.ptp(values, axis=0) + 1e-300)
    return np.asarray(np.maximum(apart, np.abs(values[:, None] - values).max(axis=2, initial=0) / 4))


def _ridges(screen: Screen, chosen: np.ndarray) -> np.ndarray:
    """For each policy after the first: whether one on the straight way to that first is worse than itself."""
    if len(chosen) < 2:
        return np.zeros(0, dtype=bool)
    best, others = screen.settings[chosen[0]], screen.settings[chosen[1:], None]
    way = screen.of((others + _ON_THE_WAY[:, None, None] * (best - others)).reshape(-1, *best.shape))
    costs, violations = (part.reshape(len(others), -1) for part in (way.costs, way.violations))
    own, breach = screen.costs[chosen[1:], None], np.maximum(screen.violations[chosen[1:], None], ROUGH)
    dearer = ~(costs <= own + ROUGH * screen.sizes[chosen[1:], None]) & (breach <= ROUGH)
    return np.asarray((dearer | (violations > breach + ROUGH)).any(axis=1))


def _beside_a_hump(definition: Definition, screen: Screen) -> list[int]:
    """A weaker constant policy and a stronger, if the cost is concave in the level somewhere below the best one.

    That is the mark of a threshold. Mitigating lies on one side of it and suppressing on the other.
    """
    levels = rungs(screen.reach, np.append(np.ones(len(definition.controls), dtype=bool), moving_values(definition)))
    chosen = np.sort(screen.order[(screen.order < len(levels)) & (screen.violations[screen.order] <= ROUGH)])
    if len(chosen) < 3:
        return []
    levels, costs = levels[chosen], screen.costs[chosen]
    best = int(costs.argmin())
    for weak in reversed(range(best - 1)):
        between = slice(weak + 1, best)
        chord = np.interp(levels[between], levels[[weak, best]], costs[[weak, best]])
        if (costs[between] - chord).max() > 3 * ROUGH * screen.sizes[chosen[best]]:
            return [*chosen[best + 1 : best + 2].tolist(), int(chosen[weak])]
    return []


def valleys(job: Job, screen: Screen) -> list[Trial]:
    """The best policy, and the best of each other valley that the screen shows.

    Under a cap, mitigating and suppressing can both be optimal, and constant policies do the first badly. So there the
    starts also include one that runs along the cap, and the one that stays furthest from it.
    """
    definition, form = job.definition, structure(job.definition)
    order = screen.order[screen.faulty[screen.order] == screen.faulty[screen.order[0]]]
    distances, kept = _distances(definition, screen, order), [0]
    for i in range(1, len(order)):
        kept += [i] * bool(distances[i, kept].min() > _SAME_COURSE)
    nearest = np.argsort(distances[np.ix_(kept, kept)], axis=1, kind="stable")[:, 1 : 1 + _NEIGHBOURS]
    costs, best = screen.costs[order], order[0]
    hopeful = costs - costs[0] <= _HOPELESS * screen.sizes[best]
    marked = order[[i for rank, i in enumerate(kept) if (nearest[rank] > rank).all() and hopeful[i]]][:_MOST_TESTED]
    starts = [screen.best, *map(screen.trial, marked[1:][_ridges(screen, marked)])]

    caps = form.kinds["path"][form.path_states & ~form.path_controls.any(axis=1) & ~form.equality[form.kinds["path"]]]
    loads = screen.breaches[order][:, caps].max(axis=1, initial=-np.inf)
    if (loads > ROUGH).any():
        cheap, safe = int(order[costs.argmin()]), int(order[np.argmax(loads <= loads.min() + _SAME_COURSE)])
        strong = int(order[np.lexsort((-costs, np.maximum(loads, loads.min() + _SAME_COURSE)))[0]])
        with suppress(EquationError):
            along = mitigating(job, screen, caps[(screen.breaches[order][:, caps] > ROUGH).any(axis=0)], cheap, strong)
            starts.insert(0 if along and along.cost < screen.best.cost else 1, along or screen.trial(cheap))
        starts.insert(2, screen.trial(safe))
    starts += map(screen.trial, _beside_a_hump(definition, screen))
    return list(dict.fromkeys(starts))[: _MOST_STARTS[len(form.needed) <= SMALL_MODEL]]


def _absent(definition: Definition, screen: Screen) -> tuple[int, ...]:
    """The compartments that nothing can seed, if a trace of them would grow: a strain that nobody has."""
    needed, idle = structure(definition).needed, int(screen.order.min())
    if screen.peaks[screen.order][:, needed].any(axis=0).all():
        return ()
    p = screen.p[idle]
    chosen = np.flatnonzero((unseedable(definition, p) & definition.nonnegative)[needed])
    if not len(chosen):
        return ()
    x = definition.initial_state(p)
    trace = 1e-9 * (np.abs(x).max() or 1.0)
    x, late = x + trace * np.eye(len(x))[needed[chosen]], p[-1] if definition.links else definition.start_time
    values = point(definition, p, late, x, echoes(definition).undelayed(x[:, needed], screen.levels[idle, 0]))
    rates = evaluate([definition.rates[definition.states[i]] for i in needed[chosen]], values)
    slopes = np.nan_to_num([np.broadcast_to(rate, len(chosen)) for rate in rates]) / trace
    smooth = np.abs(slopes).max() * (p[-1] - definition.start_time) < 1e4  # unlike I**0.5, which is reported
    return tuple(chosen.tolist()) if smooth and np.linalg.eigvals(slopes).real.max() > 0 else ()


def tactics(definition: Definition, screen: Screen) -> tuple[Tactic, Tactic]:
    """With logarithms and without, the more promising first."""
    sound = screen.sound
    chosen = np.unique([sound.min(), *sound[np.linspace(0, len(sound) - 1, 3).astype(int)]])
    courses = [Piecewise(screen.edges, course) for course in screen.courses(chosen)]
    candidates = definition.nonnegative[structure(definition).needed]
    candidates[[source for echo in echoes(definition).of_states for source in echo.sources]] = False
    logs, grows = choose(courses, candidates)
    plain = Logarithms(absent=_absent(definition, screen))
    with_logs, without = Tactic(logs=with_caps(definition, logs._replace(absent=plain.absent))), Tactic(logs=plain)
    return (with_logs, without) if grows else (without, with_logs)


def redundant(definition: Definition, screen: Screen) -> np.ndarray:
    """The constraints that hold with no room under every policy, as S + I + R == 1 does, and the equalities that
    others imply. Their rows would repeat others, and leave the program no freedom."""
    form, breaches = structure(definition), screen.breaches[screen.sound]
    found = (np.abs(breaches) <= ROUGH).all(axis=0) & form.equality
    path = form.kinds["path"][form.path_states & ~form.path_controls.any(axis=1)]
    if len(path):
        roomless = [
            np.abs(excess[screen.sound]).max() for excess in screen.along([form.constraints[i].excess for i in path])
        ]
        found[path] |= np.array(roomless) <= 1e-9 * np.array([screen.best.breaches[i].scale for i in path])
    groups: dict[tuple[str, float | None], list[int]] = {}
    for i in np.flatnonzero(form.equality & ~found).tolist():
        groups.setdefault((form.constraints[i].kind, form.constraints[i].time), []).append(i)
    for (kind, _), members in groups.items():
        if len(members) > 1:
            parts = [
                [c.left, c.right] if kind == "total" else [c.excess] for c in (form.constraints[i] for i in members)
            ]
            rows = [np.concatenate([part[screen.sound, -1].ravel() for part in screen.along(own)]) for own in parts]
            vectors = np.array([row / (np.linalg.norm(row) or 1.0) for row in rows]).T
            found[members] = np.abs(np.diag(np.linalg.qr(vectors, mode="r"))) < 1e-10
    return np.asarray(found)
