"""Many simple policies, simulated in one batch and ranked, before any optimiser runs."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ...._errors import EquationError
from ....modeling._definition import Definition
from ....modeling._evaluate import evaluate
from ....modeling._expression import Constraint, Expr
from ....modeling._graph import symbols
from ....modeling._structure import free_slots, structure
from ....simulation._delays import undelayed
from ....simulation._faults import point
from ....simulation._piecewise import SAMPLES, Piecewise, accumulation, sample_times
from ....simulation.batch._batch import audit_many, integrate_many
from ....simulation.single._integrate import Care
from ....verification._replay import Policy
from ..._job import Job, Sizes
from .._settings import SCREENING
from ._candidates import ROUGH, Trial, scored, simulate
from ._designs import BEYOND, KNOTS, beyond, designs, further
from ._scan import Reach, reach

_NEGATIVE = 1e-2  # of its largest size: a compartment further below zero than this in a rough run is a fault


def moving_values(definition: Definition) -> np.ndarray:
    """By free value, the final time aside: whether it acts on the course, as a cap on the peak does not."""
    roots = [*definition.rates.values(), definition.running_cost]
    roots += [jump for impulse in definition.impulses for jump in impulse.jumps.values()]
    roots += [value for value in definition.initial.values() if isinstance(value, Expr)]
    names = [name for name in definition.free if name != "final_time"]
    used = {symbol.name for symbol in symbols(roots)} | set(definition.initial) if names else set()
    return np.array([name in used for name in names], dtype=bool)


def _knots(definition: Definition, shares: np.ndarray, end: float) -> tuple[np.ndarray, bool]:
    """The times at which a screened policy changes, and whether every control may change then."""
    start = definition.start_time
    holds = {c.hold for c in definition.model.controls.values() if c.hold is not None}
    knots = shares * (end - start)
    if holds:
        knots[1:-1] = np.minimum(np.round(knots[1:-1] / max(holds)) * max(holds), knots[-1])
    aligned = all(abs(max(holds) / hold - round(max(holds) / hold)) < 1e-12 for hold in holds)
    return np.append(start + knots[:-1], end), aligned and bool(np.isinf(definition.max_changes).all())


class Screen:
    """Arrays have a row for each policy that could be simulated, the best first.

    Those that keep the constraints come first, by cost; then the others, by how far they break them. The `settings`
    change at these `shares` of the horizon, or at the nearest ends of a `hold`.
    """

    def __init__(
        self,
        job: Job,
        found: Reach,
        settings: np.ndarray,
        effort: float = SCREENING.stiffest,
        shares: np.ndarray = KNOTS,
    ) -> None:
        self._job = job
        self._shares = shares
        self.effort = effort
        definition = job.definition
        self.reach = found
        moving = moving_values(definition)
        self.settings = settings
        (earliest, latest) = definition.horizon
        for end in dict.fromkeys([latest, earliest + (latest - earliest) / 20]):
            self._simulate(settings, end)
            if np.isfinite(self.costs).any():
                break
        else:
            simulate(job, self.p[0], self.policies[0])  # says what is wrong, unless the equations are only stiff
            self.effort = math.inf
            self._simulate(settings, end)
            if not np.isfinite(self.costs).any():
                raise EquationError("The equations cannot be integrated under any simple policy.")
        self._settle_limits(free_slots(definition)[: len(moving)][~moving])
        self.excess, self._scales = audit_many(definition, self.p, self._batch, self.policies)
        self.breaches = self.excess / self._scales  # (policies, constraints)
        self.ends = np.full(len(self.p), end)
        self._final_breaches = self.breaches.copy()  # at each policy's own end
        if earliest < latest:
            self._choose_ends()
        self.violations = self._final_breaches.max(axis=1, initial=0)
        x = self._batch.states
        accrued = self._batch.accrued
        self.peaks = np.abs(x).max(axis=(1, 2))
        self.faulty = ((x.min(axis=(1, 2)) < -_NEGATIVE * self.peaks) & definition.nonnegative).any(axis=1)
        self.sizes = np.abs(np.diff(accrued)).sum(axis=(1, 2)) + np.abs(self._batch.costs - accrued[:, -1, -1])
        self.order = np.lexsort((self.costs, np.maximum(self.violations, ROUGH), self.faulty))
        self.order = self.order[np.isfinite(self.costs[self.order])]
        self._trials: dict[int, Trial] = {}
        kept = self.order[(self._admissible & ~self.faulty & (self.violations <= 0))[self.order]]
        for trial in map(self.trial, kept[:1]):
            job.archive.offer(trial.cost, trial.policy, trial.run, feasible=True)
        job.say(f"{len(self.order)} simple policies: the best costs {self.costs[self.order[0]]:.6g}")

    def _simulate(self, settings: np.ndarray, end: float) -> None:
        definition = self._job.definition
        m = len(self._job.definition.inputs)
        knots, aligned = _knots(definition, self._shares, end)
        self.p = np.tile(np.append(self.reach.p[:-1], end), (len(settings), 1))
        self.p[:, free_slots(definition)[: settings.shape[2] - m]] = settings[:, 0, m:]
        self._admissible = aligned | (settings == settings[:, :1]).all(axis=(1, 2))
        lasting = np.diff(knots) > 0
        self.levels = np.clip(settings[:, lasting, :m], *definition.bounds(self.reach.p))
        self.policies = [Piecewise(np.unique(knots), levels[:, None]) for levels in self.levels]
        edges = definition.schedule.merged(knots, end)
        self._batch = integrate_many(
            definition, self.p, self.policies, ROUGH, edges, self._job.options.deadline, self.effort, Care.SHALLOW
        )
        self.costs = self._batch.costs.copy()

    def along(self, roots: list[Expr]) -> list[np.ndarray]:
        """Each of `roots` at every sample: (policies, segments, samples)."""
        definition = self._job.definition
        batch = self._batch
        times = sample_times(self._batch.edges)
        u = self.levels[:, self.policies[0].segment(times[:, 6]), None]
        if definition.delayed_inputs:
            u = undelayed(definition.delayed_inputs, batch.states, u)
        values = point(definition, self.p.T[..., None, None], times, batch.states, u)
        return [np.broadcast_to(part, batch.accrued.shape) for part in evaluate(roots, values, times[:, 6:7])]

    def _settle_limits(self, slots: np.ndarray) -> None:
        """Choose each free value that does not move the states, such as a cap on the peak, to suit each policy."""
        definition = self._job.definition
        m = len(self._job.definition.inputs)
        for slot in slots:
            member = m + np.searchsorted(free_slots(definition), slot)
            free = definition.free[[*definition.slots][slot]]
            nudge = 1e-3 * next(lever.stride[0] for lever in self.reach.levers if lever.members[0] == member)
            here = audit_many(definition, self.p, self._batch, self.policies)[0]
            self.p[:, slot] += nudge
            there = audit_many(definition, self.p, self._batch, self.policies)[0]
            with np.errstate(all="ignore"):
                # The step that each constraint needs; or, if none is broken, that the tightest allows.
                steps = np.where(np.isfinite(here) & (here != there), here * nudge / (here - there), np.nan)
                broken = np.where(here > 0, np.abs(steps), np.where(np.isnan(steps), np.nan, -np.abs(steps)))
            if steps.size:
                chosen = np.nan_to_num(broken, nan=-np.inf).argmax(axis=1)
                self.p[:, slot] += np.nan_to_num(steps[np.arange(len(steps)), chosen])
            self.p[:, slot] = np.clip(self.p[:, slot] - nudge, free.lower, free.upper)
        if len(slots):
            self.costs = (self._batch.accrued + self.along([definition.terminal_cost])[0])[:, -1, -1]
            self._batch.costs[:] = self.costs

    def _if_ended(self, index: int, constraint: Constraint) -> np.ndarray:
        """By policy and sample: the share by which it would break a constraint, if the horizon ended there."""
        if constraint.kind == "at":
            return self.breaches[:, index, None]
        if constraint.kind == "total":
            rate, limit = self.along([constraint.left, constraint.right])
            within = rate @ accumulation(SAMPLES).T * np.diff(self.edges)[:, None]
            excess = within + np.cumsum(within[..., -1:], axis=1) - within[..., -1:] - limit
            excess = -excess if constraint.sense == ">=" else excess
        else:
            (excess,) = self.along([constraint.excess])
        excess = excess.reshape(len(self.p), -1) / self._scales[:, index, None]
        excess = np.abs(excess) if constraint.sense == "==" else excess
        return np.maximum.accumulate(excess, axis=1) if constraint.kind == "path" else excess

    def _choose_ends(self) -> None:
        """Stop each policy at the time that suits it best."""
        definition = self._job.definition
        times = sample_times(self._batch.edges)
        (earliest, latest) = definition.horizon
        (terminal,) = self.along([definition.terminal_cost])
        misses = np.zeros((len(self.p), times.size))
        breaches = [self._if_ended(*pair) for pair in enumerate(definition.constraints.values())]
        misses = reduce(np.fmax, breaches, misses)
        allowed = ((times >= earliest) & (np.arange(times.shape[1]) > 0)).ravel()
        costs = (self._batch.accrued + terminal).reshape(misses.shape)[:, allowed]
        misses = misses[:, allowed]
        best = np.lexsort((costs, np.maximum(misses, ROUGH)))[:, 0]
        rows = np.arange(len(self.p))
        self.costs = costs[rows, best]
        for index, breach in enumerate(breaches):
            self._final_breaches[:, index] = np.broadcast_to(breach, (len(rows), times.size))[:, allowed][rows, best]
        # A policy that keeps no constraint says little of the right time, and a short one would cramp the mesh.
        share = np.where((misses[rows, best] > ROUGH) & (not len(definition.schedule.breaks)), 1 / 4, 1e-3)
        self.ends = np.maximum(times.ravel()[allowed][best], earliest + share * (latest - earliest))

    def candidate(self, index: int) -> Policy:
        policy = self.policies[index]
        end = self.ends[index]
        count = int(
            np.searchsorted(policy.edges, end - self._job.definition.schedule.slack).clip(1, len(policy.values))
        )
        return Policy(
            np.append(self.p[index, :-1], end), Piecewise(np.append(policy.edges[:count], end), policy.values[:count])
        )

    def trial(self, index: int) -> Trial:
        if index not in self._trials:
            (p, controls) = self.candidate(index)
            job = self._job
            whole = p[-1] == self._batch.edges[-1]
            self._trials[index] = (
                scored(job.definition, Policy(p, controls), self._batch.run(index))
                if whole
                else simulate(job, p, controls)
            )
        return self._trials[index]

    @property
    def best(self) -> Trial:
        return self.trial(int(self.order[0]))

    @cached_property
    def sound(self) -> np.ndarray:
        """The policies whose courses show what the states can do: not those that a control has sent far astray."""
        order = self.order
        best = self.order[0]
        order = order[self.faulty[order] == self.faulty[best]]
        return order[
            (self.sizes[order] <= SCREENING.strong**2 * self.sizes[best])
            | (order == order.min())
            | (self.sizes[best] == 0)
        ]

    def courses(self, chosen: np.ndarray) -> np.ndarray:
        """The needed states: (policies, segments, samples, states)."""
        return np.asarray(self._batch.states[chosen][..., structure(self._job.definition).needed])

    @property
    def edges(self) -> np.ndarray:
        return self._batch.edges

    def charged(self, prices: np.ndarray) -> np.ndarray:
        """Each policy's cost, with its breaches charged at these prices. Infinite for a faulty one."""
        with np.errstate(all="ignore"):
            costs = self.costs + (self._final_breaches.clip(min=0) * self._scales) @ np.abs(prices)
        return np.where(np.isfinite(costs) & ~self.faulty, costs, np.inf)

    def of(self, settings: np.ndarray, shares: np.ndarray = KNOTS) -> Screen:
        return Screen(self._job, self.reach, settings, self.effort, shares)

    def more(self, count: int, skip: int = 0) -> Screen:
        """Another screen, of other policies."""
        return self.of(further(self.reach, len(self._job.definition.inputs), count, skip))

    def units(self, start: Trial | None = None) -> Sizes:
        """How large everything is, for a descent from the best policy or from `start`."""
        definition = self._job.definition
        best = self.best
        m = len(self._job.definition.inputs)
        states = self.peaks[self.sound].max(axis=0)
        if start is not None:
            states = np.maximum(states, np.abs(start.run.states.values).max(axis=(0, 1)))
        states = np.where(states > 0, states, states.max() or 1.0)[structure(definition).needed]
        constraints = np.array([max(breach.scale, 1e-2 * abs(breach.excess)) for breach in (start or best).breaches])
        sizes = self.sizes[self.order]
        least = float(min(sizes[sizes > 0].min(initial=np.inf), best.size or np.inf))
        spans = np.zeros(len(self.reach.rest))
        for lever in self.reach.levers:
            dear = lever.costing(SCREENING.strong * best.size) if best.size and lever.members[0] < m else 1.0
            spans[lever.members] += np.abs(lever.stride) * min(1.0, SCREENING.strong * lever.allowed, dear)
        used = np.abs(
            np.append(best.policy.controls.values, np.zeros((1, 1, m)) + self.reach.rest[:m], axis=0)
            - self.reach.rest[:m]
        )
        spans[:m] = np.maximum(spans[:m], used.max(axis=(0, 1)))
        spans = np.where(spans > 0, spans, np.where(self.reach.rest == 0, 1.0, np.abs(self.reach.rest)))
        free = np.append(spans[m:], [definition.horizon[1] - definition.start_time] * ("final_time" in definition.free))
        least = least if np.isfinite(least) else 1.0
        return Sizes(states, spans[:m], free, constraints, least)


def _about_as_good(screen: Screen, other: Screen) -> np.ndarray:
    """Which policies of `screen` are not clearly worse than the best of `other`."""
    best = other.order[0]
    margin = SCREENING.faint
    cheap = (screen.costs <= other.costs[best] + margin * other.sizes[best]) | (
        screen.violations < (1 - margin) * other.violations[best] - ROUGH
    )
    return (
        cheap
        & (screen.faulty <= other.faulty[best])
        & (screen.violations <= max(ROUGH, (1 + margin) * other.violations[best]))
    )


def screened(job: Job) -> Screen:
    """The screen of a problem. It goes further if the best policy lies at its edge: among those that were too stiff
    for a quick look, or beyond the reach of the levers."""
    found = reach(job)
    m = len(job.definition.inputs)
    effort = SCREENING.stiffest
    moving = np.append(np.ones(m, dtype=bool), moving_values(job.definition))
    within = designs(found, m, moving)
    outside = beyond(found, moving)
    screen = Screen(job, found, np.concatenate([within, outside]))
    after = screen.order[0] + 1
    if after < len(screen.costs) and np.isnan(screen.costs[after]):
        with suppress(EquationError):
            if not _about_as_good(screen, Screen(job, found, screen.settings[after : after + 1], math.inf)).any():
                effort = math.inf
                screen = Screen(job, found, screen.settings[: after + 2], math.inf)
    near = _about_as_good(screen, screen)
    # A stronger policy may pay, even if those that were tried go so far as to break a limit.
    inner = screen.order[screen.order < len(within)]
    paying = screen.costs < screen.costs[inner].min(initial=np.inf) - SCREENING.faint * screen.sizes[screen.order[0]]
    if paying.any() and (screen.violations[inner] <= np.fmax(screen.violations[0], 0) + ROUGH).all():
        near = near & paying if (near & paying).any() else paying
    if near[: len(within)].any():
        screen.order = screen.order[screen.order < len(within)]
        return screen
    factor = BEYOND[near[len(within) :].argmax()]
    found = replace(found, levers=[lever.longer(factor) for lever in found.levers])
    return Screen(job, found, designs(found, m, moving), effort)
