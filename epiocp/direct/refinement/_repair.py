"""A policy mended so that it keeps its mixed constraints between the nodes too.

Polynomials cannot follow `v * S == supply` exactly, least of all where they turn. The controls in such a constraint
act on it at once, so moving them back on to it is quicker than refining the mesh until the difference is gone.
"""

from __future__ import annotations

import numpy as np

from ...modeling._structure import structure
from ...simulation._integrate import integrate
from ...simulation._piecewise import SAMPLES, Piecewise, bisect
from ...verification._derivatives import derivatives
from ...verification._lagrangian import mixed_constraints, pointwise_controls
from ...verification._points import from_samples, to_samples
from .._job import Job
from ..collocation._mesh import Iterate

_TERMS = 7
_ALONG = 1e-2  # of its scale: this near to a priced constraint throughout a segment, the controls go on to it
_ROUNDS = 3  # the states respond to each mending, and so the constraint moves a little
_MARGIN = 0.5  # of the breach that is allowed


def _mended(
    job: Job, iterate: Iterate, controls: Piecewise, states: Piecewise, scales: np.ndarray, round_: int
) -> Piecewise | None:
    """One Newton step on to each constraint, or None if all are kept."""
    definition, functions, form, known = (
        job.definition,
        derivatives(job.definition),
        structure(job.definition),
        iterate.multipliers,
    )
    assert known is not None and controls.bounds is not None
    chosen, edges = (
        np.flatnonzero(mixed_constraints(definition, iterate.p) & ~job.dormant[form.kinds["path"]]),
        states.edges,
    )
    equality = form.equality[form.kinds["path"]]
    priced = np.add.reduceat(known.claim.masses[: len(known.path)] != 0, iterate.mesh.first) > 0
    for may_halve in (True, False):
        local = functions.along(iterate.p, edges, states.on(edges), controls.on(edges))
        excess = from_samples(SAMPLES) @ local.values[..., functions.path]  # (segments, points, path constraints)
        along = priced[iterate.states.segment((edges[:-1] + edges[1:]) / 2)] & (
            np.abs(excess).max(axis=1) < _ALONG * scales
        )
        broken = (np.where(equality, np.abs(excess), excess).max(axis=1) > _MARGIN * job.feasibility * scales)[
            :, chosen
        ]
        if not broken.any() and round_:
            return None
        # Elsewhere the whole segment is moved back by its worst excess, so it should be short.
        along = equality | (along & (round_ < _ROUNDS - 1))
        wasteful = (broken & ~along[:, chosen]).any(axis=1)
        if not may_halve or not wasteful.any():
            break
        edges = bisect(edges, wasteful)
    worst = broken.any(axis=1)[:, None, None] * excess.max(axis=1, keepdims=True).clip(min=0)
    wanted = np.where(along[:, None], excess, worst)

    # Each control takes a share that fades as it nears a bound.
    (lower, upper), u, pattern = controls.bounds, from_samples(SAMPLES) @ controls.on(edges), functions.by_control
    give = (
        np.clip(u - lower, 0, iterate.spans)
        * np.clip(upper - u, 0, iterate.spans)
        * pointwise_controls(definition, iterate.p)
    )
    entries, change = from_samples(SAMPLES) @ local.first[..., pattern.place], np.zeros(u.shape)
    # Going on to one constraint may break another, so those that share a control are looked at again.
    shared = form.path_controls[chosen][:, form.path_controls[chosen].sum(axis=0) > 1].any(axis=1)
    for index, i in enumerate([*chosen, *chosen[shared & ~equality[chosen]]]):
        own = pattern.rows == functions.path.start + i
        columns, normal = pattern.columns[own], entries[..., own]
        moved = (normal * change[..., columns]).sum(axis=2)
        left = np.where(wanted[..., i] == 0, 0, wanted[..., i] + moved)
        if index >= len(chosen):
            left = excess[..., i] + moved
            left *= left.max(axis=1, keepdims=True) > _MARGIN * job.feasibility * scales[i]
            left = np.where(along[:, i, None], left, left.max(axis=1, keepdims=True))
        step = -(left / (give[..., columns] * normal**2).sum(axis=2))[..., None] * give[..., columns] * normal
        # A control that has all but reached a bound has nothing to give.
        enough = (np.abs(step) * iterate.spans[columns] <= give[..., columns]).all(axis=(1, 2))
        change[..., columns] += np.where(enough[:, None, None], step, 0)
    return Piecewise(edges, controls.on(edges, _TERMS, clip=False) + to_samples(_TERMS) @ change, controls.bounds)


def repaired(job: Job, iterate: Iterate, controls: Piecewise, scales: np.ndarray) -> Piecewise:
    """`scales` are those of the path constraints."""
    definition, states = job.definition, iterate.states
    for round_ in range(_ROUNDS):
        mended = _mended(job, iterate, controls, states, scales, round_)
        if mended is None:
            break
        controls = mended
        if round_ < _ROUNDS - 1:
            run = integrate(definition, iterate.p, controls, job.feasibility / 30, controls.edges, job.deadline)
            states = Piecewise(controls.edges, run.states.values[..., structure(definition).needed])
    return controls
