"""What the screen says of how to begin: from which policies, and with which constraints."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...._errors import EquationError
from ....modeling._definition import Definition
from ....modeling._structure import free_slots, structure
from ....search._valleys import distinct, local_minima, parted_by_ridges
from ..._job import Job
from ..._settings import DESCENDING
from .._settings import SCREENING
from ._candidates import ROUGH, Trial
from ._designs import rungs
from ._feedback import mitigating
from ._screen import Screen, moving_values


def _distances(definition: Definition, screen: Screen, chosen: np.ndarray) -> np.ndarray:
    """Between each two policies: how far their courses, or their free values, are apart."""
    courses = screen.courses(chosen)[:, :: 1 + len(screen.edges) // 12, 3::3]
    courses = courses.reshape(len(chosen), -1, courses.shape[3])[..., :: 1 + courses.shape[3] // 24]
    courses = courses / (np.abs(courses).max(axis=(0, 1)) + 1e-300)
    apart = np.abs(courses[:, None] - courses).mean(axis=2).max(axis=2)
    values = screen.p[chosen][:, free_slots(definition)]
    values = values / (np.ptp(values, axis=0) + 1e-300)
    return np.asarray(np.maximum(apart, np.abs(values[:, None] - values).max(axis=2, initial=0) / 4))


def _is_worse(screen: Screen, settings: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """By row of `settings`: whether that policy is clearly worse than its rival, which is one of the screen's."""
    tried = screen.of(settings)
    breach = np.maximum(screen.violations[rivals], ROUGH)
    as_cheap = tried.costs <= screen.costs[rivals] + ROUGH * screen.sizes[rivals]
    dearer = ~as_cheap & (breach <= ROUGH)
    return np.asarray(dearer | (tried.violations > breach + ROUGH))


def _valley_floors(definition: Definition, screen: Screen, order: np.ndarray) -> np.ndarray:
    """Of the policies in `order`, the best of each valley that is not hopeless."""
    distances = _distances(definition, screen, order)
    kept = distinct(len(order), distances.__getitem__, DESCENDING.same_course)
    among_kept = distances[np.ix_(kept, kept)]
    minima = order[kept][local_minima(len(kept), among_kept.__getitem__, nearest=SCREENING.neighbours)]
    best = order[0]
    hopeful = screen.costs[minima] - screen.costs[best] <= SCREENING.hopeless * screen.sizes[best]
    marked = minima[hopeful][: SCREENING.most_tested]
    return marked[
        parted_by_ridges(screen.settings[marked], lambda tried, ranks: _is_worse(screen, tried, marked[ranks]))
    ]


def _beside_a_hump(definition: Definition, screen: Screen) -> list[int]:
    """A weaker constant policy and a stronger, if the cost is concave in the level somewhere below the best one.

    That is the mark of a threshold. Mitigating lies on one side of it and suppressing on the other.
    """
    levels = rungs(screen.reach, np.append(np.ones(len(definition.inputs), dtype=bool), moving_values(definition)))
    chosen = np.sort(screen.order[(screen.order < len(levels)) & (screen.violations[screen.order] <= ROUGH)])
    if len(chosen) < 3:
        return []
    levels = levels[chosen]
    costs = screen.costs[chosen]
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
    definition = job.definition
    form = structure(job.definition)
    order = screen.order[screen.faulty[screen.order] == screen.faulty[screen.order[0]]]
    costs = screen.costs[order]
    best = order[0]
    starts = [screen.trial(index) for index in _valley_floors(definition, screen, order)]

    caps = form.kinds["path"][form.path_states & form.path_uncontrolled & ~form.equality[form.kinds["path"]]]
    loads = screen.breaches[order][:, caps].max(axis=1, initial=-np.inf)
    if (loads > ROUGH).any():
        cheap = int(order[costs.argmin()])
        safe = int(order[np.argmax(loads <= loads.min() + DESCENDING.same_course)])
        strong = int(order[np.lexsort((-costs, np.maximum(loads, loads.min() + DESCENDING.same_course)))[0]])
        with suppress(EquationError):
            along = mitigating(job, screen, caps[(screen.breaches[order][:, caps] > ROUGH).any(axis=0)], cheap, strong)
            starts.insert(0 if along and along.cost < screen.best.cost else 1, along or screen.trial(cheap))
        starts.insert(2, screen.trial(safe))
    if screen.violations[best] > ROUGH:
        # The policy that comes nearest to the constraints may do so by chance, and at any price.
        starts.insert(1, screen.trial(int(order[costs.argmin()])))
    starts += map(screen.trial, _beside_a_hump(definition, screen))
    most = SCREENING.most_starts if len(form.needed) <= SCREENING.small_model else SCREENING.most_starts // 2
    return list(dict.fromkeys(starts))[:most]


def further_starts(screen: Screen) -> Iterator[Trial]:
    """Without end: of every few policies with a level of their own in each period, the best.

    Those that tie with the screen's best lie on a plateau with it, as below a threshold. A descent from one would go
    nowhere, and its end would pass for a confirmation.
    """
    best = screen.best
    for batch in itertools.count():
        try:
            more = screen.more(SCREENING.further, SCREENING.further * batch)
            tied = np.abs(more.costs[more.order] - best.cost) <= ROUGH * best.size
            order = more.order if tied.all() else more.order[~tied]
            yield from (more.trial(index) for index in order[:: SCREENING.one_in])
        except EquationError:
            return


def redundant(definition: Definition, screen: Screen) -> np.ndarray:
    """The constraints that hold with no room under every policy, as S + I + R == 1 does, and the equalities that
    others imply. Their rows would repeat others, and leave the program no freedom."""
    form = structure(definition)
    breaches = screen.breaches[screen.sound]
    found = (np.abs(breaches) <= ROUGH).all(axis=0) & form.equality
    path = form.kinds["path"][form.path_states & form.path_uncontrolled]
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
