"""The first mesh, placed by how fast a simulation changes."""

from __future__ import annotations

import numpy as np

from ...simulation._piecewise import Piecewise, sample_times
from .._job import Job
from ..collocation._kernels import kernels
from ..collocation._logarithms import LINEAR_STATES, Logarithms
from ..collocation._mesh import Iterate, Mesh
from ..collocation._radau import CONSTANT, NODAL
from ..search._trials import Trial, resolved, simulate
from ._estimate import probe

STAND_IN = "_corner"  # begins the names of what stands in for a corner
_FOLDS = 2.0  # e-folds of the fastest state in one interval
_EVEN = 4.0  # intervals spread evenly, for what the controls and costates do where the states are calm
_EVEN_LINEAR = 20.0


def stepwise_controls(job: Job, trial: Trial) -> np.ndarray:
    """The controls that are held, fixed, or in which H is linear or concave. Free at every node, they would ring."""
    definition, k = job.definition, kernels(job.definition)
    states = trial.run.states
    lower, upper = job.box(trial.p)
    span = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    somewhere = np.where(np.isfinite(lower), lower + 0.37 * span, np.minimum(upper, 1.0) - 0.37 * span)
    x = states.values[..., k.active]
    count = len(k.active) + 1 + len(k.kinds["total"]) + len(k.kinds["path"])
    u = np.broadcast_to(somewhere, (*x.shape[:2], len(span)))

    def curvature(weights: np.ndarray) -> np.ndarray:
        spread = np.broadcast_to(weights, (*x.shape[:2], count))
        return np.nan_to_num(probe(definition, trial.p, states.edges, x, u, spread)[2])

    cost = np.arange(count) == len(k.active)
    linear = ~curvature(np.sqrt(np.arange(2, 2 + count)) * ~cost).any(axis=(0, 1))
    linear &= (curvature(cost) <= 0).all(axis=(0, 1))
    tied = k.path_controls[k.equality[k.kinds["path"]] & k.path_states].any(axis=0)
    tied |= np.char.startswith(np.array(definition.controls, dtype=str), STAND_IN)
    return (linear & ~tied) | definition.held | (lower == upper)


def _effort(job: Job, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the e-folds that the states have gone through by each."""
    active = kernels(job.definition).active
    states = trial.run.states
    x = states.values[..., active]
    size = np.abs(x).reshape(-1, len(active))
    peak = np.maximum.accumulate(size)
    seeded = job.definition.nonnegative[active] & (size[0] > 0)
    # Growth from a seed counts in full, since its errors grow with it; what has decayed counts less and less.
    floor = np.where(seeded, 1e-5 * peak, 0.3 * size.max(axis=0))
    size = (np.maximum(size**0.7 * peak**0.3, floor) + 1e-300).reshape(x.shape)
    steps = (np.abs(np.diff(x, axis=1)) / (size[:, 1:] + size[:, :-1]) * 2).max(axis=2)
    return np.append(states.edges[0], sample_times(states.edges)[:, 1:]), np.append(0, np.cumsum(steps))


def first_iterate(job: Job, trial: Trial, fineness: float = 1.0, logs: Logarithms = LINEAR_STATES) -> Iterate:
    definition = job.definition
    if logs.states:  # each segment keeps the digits of what is small at its start
        trial = simulate(job, trial.p, trial.controls, 1e-5, 24)
    trial = resolved(job, trial)
    stepwise = stepwise_controls(job, trial)
    lower, upper = job.box(trial.p)
    switching = (stepwise & ~definition.held & (lower < upper)).any()

    times, folds = _effort(job, trial)
    share = (times - times[0]) / (times[-1] - times[0])
    even = _EVEN_LINEAR if switching else _EVEN
    measure = fineness * (folds / _FOLDS + even * share)
    phases = definition.schedule.edges(trial.p[-1])
    marks = np.interp(phases, times, measure)
    counts = np.maximum(np.ceil(np.diff(marks) - 0.25), 1).astype(int)
    place = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), marks)
    edges = np.interp(place, measure, times)
    edges[np.append(0, np.cumsum(counts))] = phases
    load = np.diff(np.interp(edges, times, fineness * (folds / _FOLDS + _EVEN * share)))
    degrees = np.where(load < 0.4, 3, 5)
    shapes = np.tile(np.where(stepwise, CONSTANT, NODAL), (len(degrees), 1))
    states = trial.run.states
    active = Piecewise(states.edges, states.values[..., kernels(definition).active])
    return Iterate(
        Mesh(edges, degrees, shapes, phases[-2], logs), trial.p, active, trial.controls, trial.cost, trial.size
    )
