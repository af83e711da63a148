"""A policy mended so that it keeps its mixed constraints between the nodes too.

Polynomials cannot follow `v * S == supply` exactly, least of all where they turn. The controls in such a constraint
act on it at once, so moving them back on to it is quicker than refining the mesh until the difference is gone.
"""

from __future__ import annotations

import numpy as np

from ...modeling._structure import structure
from ...simulation._integrate import advance, integrate
from ...simulation._piecewise import SAMPLES, Piecewise, bisect, interpolation, lobatto
from ...verification._derivatives import derivatives
from ...verification._placement import mixed_constraints, pointwise_controls
from ...verification._points import POINTS
from .._job import Job
from ..collocation._mesh import Iterate

_TERMS = 7
_ALONG = 5e-2  # of its scale: this near to a priced constraint throughout a segment, the controls go on to it
_ROUNDS = 4  # the states respond to each mending, and so the constraint moves a little
_FURTHEST = 0.1  # of the way to its bound, that a control is held back
_MARGIN = 0.5  # of the breach that is allowed
_OVERDONE = 1.5  # a control is held back by so much more than it needs, for the states respond within the segment
# To the verdict's points, and then to those that a mended control goes through. These include both ends.
_TO_POINTS = interpolation(SAMPLES, np.append(POINTS, lobatto(_TERMS)))


class _Repair:
    """`scales` are those of the path constraints."""

    def __init__(self, job: Job, iterate: Iterate, scales: np.ndarray) -> None:
        definition, known = job.definition, iterate.multipliers
        assert known is not None
        self._job, self._iterate, self._scales = job, iterate, scales
        self._form, self._functions = form, _ = structure(definition), derivatives(definition)
        self._equality, self._pointwise = form.equality[form.kinds["path"]], pointwise_controls(definition, iterate.p)
        self._mendable = mixed_constraints(definition, iterate.p) & ~job.dormant[form.kinds["path"]]
        self._priced = np.add.reduceat(known.claim.masses[: len(known.path)] != 0, iterate.mesh.first) > 0
        self._allowed = _MARGIN * job.feasibility * scales

    def _broken(self, excess: np.ndarray) -> np.ndarray:
        """(segments, path constraints), from the excess at the samples."""
        excess = _TO_POINTS @ excess
        worst = np.where(self._equality, np.abs(excess), excess).max(axis=1)
        return np.asarray((worst > self._allowed) & self._mendable)

    def breaks(self, controls: Piecewise, states: Piecewise) -> np.ndarray:
        """By segment of `states`."""
        limited = self._functions.limited(self._iterate.p, states.edges, states.values, controls.on(states.edges))
        return np.asarray(self._broken(limited[..., -len(self._scales) :]).any(axis=1))

    def _normal(self, entries: np.ndarray, constraint: int) -> tuple[np.ndarray, np.ndarray]:
        """The controls in a constraint, and its derivatives by them."""
        pattern = self._functions.by_control
        own = pattern.rows == self._functions.path.start + constraint
        return pattern.columns[own], entries[..., pattern.place][..., own]

    def mended(self, controls: Piecewise, states: Piecewise, edges: np.ndarray) -> Piecewise:
        """One Newton step on to each constraint that the policy runs along, and back from any other that it breaks."""
        assert controls.bounds is not None
        iterate, functions = self._iterate, self._functions
        for may_halve in (True, False):
            local = functions.along(iterate.p, edges, states.on(edges), controls.on(edges))
            excess = _TO_POINTS @ local.values[..., functions.path]  # (segments, points, path constraints)
            priced = self._priced[iterate.states.segment((edges[:-1] + edges[1:]) / 2)]
            along = self._equality | (priced & (np.abs(excess).max(axis=1) < _ALONG * self._scales))
            # Elsewhere the whole segment is moved back by its worst excess, so it should be short.
            wasteful = (self._broken(local.values[..., functions.path]) & ~along).any(axis=1)
            if not may_halve or not wasteful.any():
                break
            edges = bisect(edges, wasteful)

        # Each control takes a share that fades as it nears a bound.
        (lower, upper), u = controls.bounds, _TO_POINTS @ controls.on(edges)
        give = np.clip(u - lower, 0, iterate.spans) * np.clip(upper - u, 0, iterate.spans) * self._pointwise
        entries, change = _TO_POINTS @ local.first[..., : functions.by_control.place.stop], np.zeros(u.shape)
        # Going on to one constraint may break another, so those that share a control are looked at again.
        chosen, contains = np.flatnonzero(self._mendable), self._form.path_controls[self._mendable]
        again = chosen[contains[:, contains.sum(axis=0) > 1].any(axis=1)]
        for index, i in enumerate([*chosen, *again]):
            columns, normal = self._normal(entries, i)
            left = excess[..., i] + (normal * change[..., columns]).sum(axis=2)
            worst = left.max(axis=1, keepdims=True)
            wanted = (worst > self._allowed[i]) | self._equality[i] | (along[:, i, None] & (index < len(chosen)))
            left = wanted * np.where(along[:, i, None], left, worst)
            step = -(left / (give[..., columns] * normal**2).sum(axis=2))[..., None] * give[..., columns] * normal
            # A control that has all but reached a bound has nothing to give.
            enough = (np.abs(step) * iterate.spans[columns] <= give[..., columns])[:, : len(POINTS)].all(axis=(1, 2))
            most = give[..., columns] / iterate.spans[columns]
            change[..., columns] += np.where(enough[:, None, None], np.clip(np.nan_to_num(step), -most, most), 0)
        return Piecewise(edges, controls.on(edges, _TERMS, clip=False) + change[:, -_TERMS:], controls.bounds)

    def _drawn_back(self, edges: np.ndarray, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one segment: the share of the way that each control is to go, and towards which value."""
        spans, (lower, upper) = self._iterate.spans, self._job.definition.control_bounds(self._iterate.p)
        local, shares, targets = self._functions.along(self._iterate.p, edges, x, u), 0 * spans, 0 * spans
        excess = _TO_POINTS @ local.values[..., self._functions.path]
        for i in np.flatnonzero(self._broken(local.values[..., self._functions.path])[0] & ~self._equality).tolist():
            columns, normal = self._normal(local.first[0], i)
            own = u[0][:, columns]
            target = np.clip(
                own.mean(axis=0) - np.sign(normal.mean(axis=0)) * spans[columns], lower[columns], upper[columns]
            )
            relief = _TO_POINTS @ (normal * (own - target)) * self._pointwise[columns]
            # A control leaves its bound only if the others cannot do it.
            inside = ((own > lower[columns]) & (own < upper[columns]))[1:-1].all(axis=0)
            for taking in (inside, np.ones(len(columns), dtype=bool)):
                share = _OVERDONE * (excess[0, :, i].clip(min=0) / (relief @ taking).clip(min=1e-300)).max()
                if share < _FURTHEST:
                    taken = taking & self._pointwise[columns] & (share > shares[columns])
                    shares[columns[taken]], targets[columns[taken]] = share, target[taken]
                    break
        return shares, targets

    def held_back(self, controls: Piecewise, states: Piecewise, first: int) -> Piecewise:
        """Within its limits from the segment `first` on. What one segment saves may break the next, so go in order."""
        job, edges, values = self._job, controls.edges, controls.values.copy()
        u, fresh = controls.on(edges), job.definition.nonnegative[self._form.needed]

        def review(k: int, x: np.ndarray, powers: np.ndarray) -> None:
            if k >= first:
                course = states.values[k]
                shape = np.where(fresh & (course[0] > 0), np.minimum(course / course[0], 10), 1)
                expected = course + (x[self._form.needed] - course[0]) * shape
                shares, targets = self._drawn_back(edges[k : k + 2], expected[None], u[k : k + 1])
                values[k] += shares * (targets - values[k])
                powers[:-2] *= 1 - shares
                powers[0] += shares * targets

        advance(job.definition, self._iterate.p, controls, job.feasibility / 30, edges, job.deadline, review=review)
        return Piecewise(edges, values, controls.bounds)


def repaired(job: Job, iterate: Iterate, controls: Piecewise, scales: np.ndarray) -> Piecewise:
    """`scales` are those of the path constraints."""
    definition, states, repair = job.definition, iterate.states, _Repair(job, iterate, scales)
    edges, before = states.edges, np.inf
    for index in range(_ROUNDS):
        controls = repair.mended(controls, states, edges)
        run = integrate(definition, iterate.p, controls, job.feasibility / 30, controls.edges, job.deadline)
        states = Piecewise(controls.edges, run.states.over(controls.edges)[..., structure(definition).needed])
        broken = repair.breaks(controls, states)
        if not broken.any():
            return controls
        if broken.sum() > before / 2:  # each mending breaks what follows it
            break
        # What a second step leaves broken is more than one polynomial can follow.
        edges, before = bisect(controls.edges, broken) if index else controls.edges, broken.sum()
    return controls if definition.links else repair.held_back(controls, states, int(broken.argmax()))
