"""The first mesh, placed by how fast a simulation changes."""

from __future__ import annotations

import numpy as np

from ...modeling._structure import structure
from ...simulation._features import features
from ...simulation._piecewise import Piecewise, sample_times
from ...verification._derivatives import derivatives
from .._job import Job
from ..collocation._logarithms import LINEAR_STATES, Logarithms
from ..collocation._mesh import Iterate, Mesh
from ..collocation._radau import CONSTANT, FULL, LINEAR, NODAL
from ..collocation._scaling import Sizes
from ..search._trials import Trial, resolved, simulate

STAND_IN = "_corner"  # begins the names of what stands in for a corner
_FOLDS = 2.0  # e-folds of the fastest state in one interval
_EVEN = 4.0  # intervals spread evenly, for what the controls and costates do where the states are calm
_EVEN_LINEAR = 20.0
_TRIFLE = 1e-3  # of the cost


def _shapes(job: Job, trial: Trial, spans: np.ndarray, steps: bool) -> np.ndarray:
    """By control. One in which H is linear or concave would ring if it were free at every node."""
    definition, form, functions = job.definition, structure(job.definition), derivatives(job.definition)
    states, (lower, upper) = trial.run.states, definition.control_bounds(trial.p)
    off = definition.off(trial.p)
    somewhere = np.clip(off + np.where(off < upper, 0.37, -0.37) * spans, lower, upper)
    x = states.values[..., form.needed]
    second = np.nan_to_num(functions.along(trial.p, states.edges, x, np.tile(somewhere, (*x.shape[:2], 1))).second)
    # The cost's curvature has a known sign in H, and any other has not.
    curved = np.where(functions.curvature.rows == len(form.needed), second > 0, second != 0).any(axis=(0, 1))
    linear = functions.curvature.gathered(1.0 * curved) == 0
    if steps:
        own = functions.curvature.rows == len(form.needed)
        costs = functions.curvature.gathered(own * second.max(axis=(0, 1))) * spans**2 / 2 * np.ptp(states.edges)
        linear |= (functions.curvature.gathered(1.0 * (curved & ~own)) == 0) & (costs < _TRIFLE * trial.size)
    for _, columns, sources in functions.echoes.of_controls:
        linear[sources] &= linear[columns]
    tied = form.path_controls[form.equality[form.kinds["path"]] & form.path_states & ~job.dormant[form.kinds["path"]]]
    tied = tied.any(axis=0) | np.char.startswith(np.array(definition.controls, dtype=str), STAND_IN)
    shapes = np.where(linear & ~tied, CONSTANT, NODAL)
    # A limit that moves with the states cannot be followed in steps.
    shapes[(shapes == CONSTANT) & form.path_controls[form.path_states | form.path_time].any(axis=0)] = FULL
    shapes[lower == upper] = CONSTANT
    shapes[np.isfinite(definition.max_changes)] = LINEAR
    return np.where(definition.held, CONSTANT, shapes)


def _effort(job: Job, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the e-folds that the states have gone through by each."""
    active = structure(job.definition).needed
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


def first_iterate(
    job: Job, trial: Trial, sizes: Sizes, fineness: float = 1.0, logs: Logarithms = LINEAR_STATES, steps: bool = False
) -> Iterate:
    definition = job.definition
    if logs.states:  # each segment keeps the digits of what is small at its start
        trial = simulate(job, trial.p, trial.controls, 1e-5, 24)
    trial = resolved(job, trial)
    shapes = _shapes(job, trial, sizes.controls, steps)
    lower, upper = definition.control_bounds(trial.p)
    switching = ((shapes != NODAL) & ~definition.held & (lower < upper)).any()

    times, folds = _effort(job, trial)
    share = (times - times[0]) / (times[-1] - times[0])
    even = _EVEN_LINEAR if switching else _EVEN
    measure = fineness * (folds / _FOLDS + even * share)
    phases = definition.schedule.merged(features(definition, trial.p), trial.p[-1])
    marks = np.interp(phases, times, measure)
    counts = np.maximum(np.ceil(np.diff(marks) - 0.25), 1).astype(int)
    place = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), marks)
    edges = np.interp(place, measure, times)
    edges[np.append(0, np.cumsum(counts))] = phases
    load = np.diff(np.interp(edges, times, fineness * (folds / _FOLDS + _EVEN * share)))
    degrees = np.where(load < 0.4, 3, 5)
    mesh = Mesh(edges, degrees, np.tile(shapes, (len(degrees), 1)), definition.schedule.edges(trial.p[-1])[-2], logs)
    states = trial.run.states
    active = Piecewise(states.edges, states.values[..., structure(definition).needed])
    return Iterate(mesh, trial.p, active, trial.controls, trial.cost, trial.size, sizes.controls)
