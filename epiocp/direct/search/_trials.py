"""Simple policies, simulated and ranked, from which a solve starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import EquationError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr, symbols
from ...modeling._values import middle
from ...results._trajectory import Trajectory, run_cost
from ...simulation._audit import Breach, audit
from ...simulation._faults import check_sign, point
from ...simulation._integrate import Run, integrate, resolve
from ...simulation._piecewise import Piecewise, sample_times
from .._job import Job
from ..collocation._kernels import kernels
from ..collocation._logarithms import Logarithms, choose
from ..collocation._scaling import Sizes

LEVELS = (0.0, 0.15, 0.5, 1.0)
_ROUGH = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    p: np.ndarray
    controls: Piecewise
    run: Run
    cost: float
    size: float
    breaches: list[Breach]
    fault: EquationError | None  # it takes a compartment below zero

    @property
    def violation(self) -> float:
        return max((breach.relative for breach in self.breaches), default=0.0)

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.fault is not None, max(self.violation, _ROUGH), self.cost


def _between(lower: np.ndarray, upper: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """From off at level 0, to full at level 1; an open side is taken to be about one unit away."""
    off = np.clip(0.0, lower, upper)
    low = np.where(np.isfinite(lower), lower, off - np.maximum(1, np.abs(off)))
    high = np.where(np.isfinite(upper), upper, off + np.maximum(1, np.abs(off)))
    return np.where(
        (low < 0) & (high > 0), np.where(level <= 0.5, 2 * level * high, level * low), low + level * (high - low)
    )


def simulate(job: Job, p: np.ndarray, controls: Piecewise, rtol: float = _ROUGH, segments: int = 3) -> Trial:
    definition = job.definition
    times = np.concatenate([controls.edges, np.linspace(definition.start_time, p[-1], segments + 1)])
    run = integrate(definition, p, controls, rtol, definition.schedule.merged(times, p[-1]), job.deadline)
    fault = None
    try:
        check_sign(definition, p, controls, run.states)
    except EquationError as error:
        fault = error
    return _scored(definition, p, controls, run, fault)


def _scored(definition: Definition, p: np.ndarray, controls: Piecewise, run: Run, fault: EquationError | None) -> Trial:
    cost = run_cost(definition, p, run)
    size = float(np.abs(np.diff(run.accrued)).sum() + abs(cost - run.accrued[-1, -1]))
    return Trial(p, controls, run, cost, size, audit(definition, p, run.states, controls), fault)


def resolved(job: Job, trial: Trial) -> Trial:
    """With fast transients sampled well enough to place a mesh by."""
    return replace(trial, run=resolve(job.definition, trial.p, trial.controls, _ROUGH, 1e-2, trial.run, job.deadline))


def _best_end(job: Job, trial: Trial) -> float:
    """The final time at which `trial` would best have stopped."""
    definition, states = job.definition, trial.run.states
    times = sample_times(states.edges)
    values = point(definition, trial.p, times, states.values, trial.controls.on(states.edges))
    inside = times[:, 6:7]
    costs = trial.run.accrued + evaluate([definition.terminal_cost], values, inside)[0]
    misses = np.full(times.shape, _ROUGH)
    for constraint, breach in zip(definition.constraints.values(), trial.breaches, strict=True):
        if constraint.kind in ("end", "path"):
            excess = evaluate([constraint.excess], values, inside)[0] / breach.scale + 0 * times
            excess = np.abs(excess) if constraint.sense == "==" else excess
            if constraint.kind == "path":
                excess = np.maximum.accumulate(excess.ravel()).reshape(times.shape)
            misses = np.maximum(misses, excess)
    earliest, latest = definition.horizon
    allowed = (times >= earliest) & (np.arange(times.shape[1]) > 0)
    best = np.lexsort((costs[allowed], misses[allowed]))[0]
    if misses[allowed][best] > _ROUGH and not len(definition.schedule.breaks):
        return max(float(times[allowed][best]), earliest + (latest - earliest) / 4)
    return max(float(times[allowed][best]), earliest + 1e-3 * (latest - earliest))


def _settle_limits(job: Job, trial: Trial) -> Trial:
    """Choose the free values that do not move the states, such as a cap on the peak, to suit `trial`."""
    definition, model = job.definition, job.definition.model
    if not kernels(definition).free_values:
        return trial
    moving = [*definition.rates.values(), definition.running_cost]
    moving += [jump for impulse in model._impulses for jump in impulse.jumps.values()]
    moving += [value for value in model._initial.values() if isinstance(value, Expr)]
    moving += [bound for c in model._controls.values() for bound in (c.lower, c.upper) if bound is not None]
    fixed = {symbol.name for symbol in symbols(moving)}
    for index, name in enumerate(model._parameters):
        if name not in definition.free or name in fixed:
            continue
        free, step = definition.free[name], 0.0
        p = trial.p.copy()
        p[index] += (nudge := 1e-3 * (abs(p[index]) or 1.0))
        for here, there in zip(trial.breaches, audit(definition, p, trial.run.states, trial.controls), strict=True):
            if here.excess != there.excess:
                step = max(step, here.excess * nudge / (here.excess - there.excess), key=lambda s: (s != 0, s))
        p[index] = np.clip(trial.p[index] + step, free.lower, free.upper)
        trial = _scored(definition, p, trial.controls, trial.run, trial.fault)
    return trial


def _at_levels(job: Job, levels: np.ndarray, share: float) -> Trial:
    """`levels` is (periods, controls), each from 0 to 1; `share` places the free values between their bounds."""
    definition = job.definition
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free and name != "final_time":
            free = definition.free[name]
            bounded = math.isfinite(free.upper - free.lower)
            p[index] = free.lower + share * (free.upper - free.lower) if bounded else middle(free.lower, free.upper)
    values = _between(*definition.control_bounds(p), levels)[:, None, :]

    def until(end: float) -> Trial:
        edges = np.linspace(definition.start_time, end, len(levels) + 1)
        return simulate(job, np.append(p[:-1], end), Piecewise(edges, values))

    earliest, latest = definition.horizon
    if earliest == latest:
        return _settle_limits(job, until(latest))
    try:
        whole = until(latest)
    except EquationError:
        whole = until(earliest + (latest - earliest) / 20)
    return _settle_limits(job, until(_best_end(job, whole)))


def constant_trials(job: Job) -> list[Trial]:
    """All controls at each of `LEVELS`, in that order. Raises if none can be integrated."""
    trials, errors = [], []
    for level in LEVELS if job.definition.controls or job.definition.free else LEVELS[:1]:
        try:
            trials.append(_at_levels(job, np.full((1, len(job.definition.controls)), level), 0.05 + 0.9 * level))
        except EquationError as error:
            errors.append(error)
    if not trials:
        raise errors[0]
    return trials


def random_trials(job: Job) -> Iterator[Trial]:
    """Policies of a few random steps, the same ones on every call."""
    random = np.random.default_rng(0)
    for index in range(10_000):
        try:
            yield _at_levels(job, random.beta(0.6, 0.6, (2 + index % 4, len(job.definition.controls))), random.random())
        except EquationError:
            continue


def stretched(job: Job, p: np.ndarray, controls: Piecewise) -> Trial:
    """`controls`, from any horizon, stretched over the one that ends at `p[-1]`."""
    start, old = job.definition.start_time, controls.edges
    edges = start + (old - old[0]) * ((p[-1] - start) / (old[-1] - old[0]))
    edges[-1] = p[-1]
    return simulate(job, p, Piecewise(edges, controls.values, job.definition.control_bounds(p)))


def from_guess(job: Job, guess: Trajectory) -> Trial:
    """The policy and the free values of an earlier result, matched by name."""
    definition, known = job.definition, guess.values | {"final_time": guess.final_time}
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free and name in known:
            p[index] = np.clip(known[name], definition.free[name].lower, definition.free[name].upper)
    old = guess._controls
    values = np.zeros((*old.values.shape[:2], len(definition.controls)))
    for j, name in enumerate(definition.controls):
        if name in guess._definition.controls:
            values[:, :, j] = old.values[:, :, guess._definition.controls.index(name)]
    return stretched(job, p, Piecewise(old.edges, values))


def logarithms(job: Job, trials: list[Trial]) -> tuple[Logarithms, bool]:
    active = kernels(job.definition).active
    courses = [replace(trial.run.states, values=trial.run.states.values[..., active]) for trial in trials]
    return choose(courses, job.definition.nonnegative[active])


def absent(job: Job, trials: list[Trial]) -> tuple[int, ...]:
    """The compartments that every trial leaves empty, if a trace of them would grow: a strain that nobody has."""
    definition, active, first = job.definition, kernels(job.definition).active, trials[0]
    empty = definition.nonnegative & ~np.any([trial.run.states.values.any(axis=(0, 1)) for trial in trials], axis=0)
    chosen = np.flatnonzero(empty[active])
    if not len(chosen):
        return ()
    x = first.run.states.values[0, 0]
    trace = 1e-9 * (np.abs(x).max() or 1.0)
    values = point(
        definition,
        first.p,
        definition.start_time,
        x + trace * np.eye(len(x))[active[chosen]],
        first.controls.values[0, 0],
    )
    rates = evaluate([definition.rates[definition.states[i]] for i in active[chosen]], values)
    slopes = np.nan_to_num([np.broadcast_to(rate, len(chosen)) for rate in rates]) / trace
    smooth = np.abs(slopes).max() * (first.p[-1] - definition.start_time) < 1e4  # unlike I**0.5, which is reported
    return tuple(chosen.tolist()) if smooth and np.linalg.eigvals(slopes).real.max() > 0 else ()


def sizes(job: Job, trials: list[Trial]) -> Sizes:
    active = kernels(job.definition).active
    best = min(trials, key=lambda trial: trial.rank)
    states = np.max([np.abs(trial.run.states.values).max(axis=(0, 1)) for trial in trials], axis=0)
    states = np.where(states > 0, states, states.max() or 1.0)[active]
    constraints = np.array([max(breach.scale, 1e-2 * abs(breach.excess)) for breach in best.breaches])
    least = min((trial.size for trial in trials if trial.size > 0), default=1.0)
    return Sizes(states, constraints, best.size or least, least)
