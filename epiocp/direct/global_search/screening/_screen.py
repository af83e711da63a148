"""A screen: many simple policies, simulated in one batch and ranked.

Those that keep the constraints come first, by cost. Then come the others, by how far they break them, and last those
that take a compartment below zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....simulation._piecewise import Piecewise
from ....verification._replay import Policy
from ..._job import Job
from .._settings import SCREENING
from ._candidates import ROUGH_TOL, Candidate, from_run, simulate
from ._designs import KNOTS, further_designs
from ._directions import ControlScales, SearchDirection
from ._endings import Endings, best_endings
from ._runs import PolicyRuns, run_designs

_NEGATIVE = 1e-2  # of its largest size: a compartment further below zero than this in a rough run is a fault


@dataclass(frozen=True, eq=False)
class Screen:
    """A policy is known by its row in `designs`, which is its row in every other array but `order`."""

    job: Job
    scales: ControlScales
    designs: np.ndarray  # (policies, periods, unknowns)
    runs: PolicyRuns

    # Over the whole of each run, even if the policy would rather end sooner:
    excess: np.ndarray  # (policies, constraints)
    constraint_scales: np.ndarray  # (policies, constraints)
    breaches: np.ndarray  # the one over the other
    peaks: np.ndarray  # (policies, states)
    faulty: np.ndarray  # whether a compartment goes below zero
    cost_sizes: np.ndarray  # what the cost would be if nothing in it cancelled

    # Up to each policy's own final time:
    endings: Endings
    worst_breaches: np.ndarray  # as a share of its constraint's scale, or 0 if there is none

    order: np.ndarray  # the rows that could be simulated, the best first
    _candidates: dict[int, Candidate] = field(default_factory=dict)

    @property
    def costs(self) -> np.ndarray:
        return self.endings.costs

    def policy(self, row: int) -> Policy:
        """Cut off at its own final time."""
        controls = self.runs.controls[row]
        end = self.endings.times[row]
        slack = self.job.definition.schedule.slack
        periods = int(np.searchsorted(controls.edges, end - slack).clip(1, len(controls.values)))
        edges = np.append(controls.edges[:periods], end)
        p = np.append(self.runs.p[row, :-1], end)
        return Policy(p, Piecewise(edges, controls.values[:periods]))

    def candidate(self, row: int) -> Candidate:
        """It is the same object each time, so that a start which has been used can be recognised."""
        if row not in self._candidates:
            policy = self.policy(row)
            batch = self.runs.batch
            if policy.p[-1] == batch.edges[-1]:
                self._candidates[row] = from_run(self.job.definition, policy, batch.run(row))
            else:
                self._candidates[row] = simulate(self.job, policy.p, policy.controls)
        return self._candidates[row]

    @property
    def best(self) -> Candidate:
        return self.candidate(int(self.order[0]))

    @property
    def fault_free(self) -> np.ndarray:
        """`order` without the faulty policies, unless all are."""
        faulty = self.faulty[self.order]
        return np.asarray(self.order[faulty == faulty[0]])

    @cached_property
    def representative(self) -> np.ndarray:
        """The rows whose courses show what the states can do: not those in which a control has made them explode."""
        rows = self.fault_free
        best_size = self.cost_sizes[self.order[0]]
        if best_size == 0:
            return rows
        is_moderate = self.cost_sizes[rows] <= SCREENING.outlier_cost * best_size
        is_weakest = rows == rows.min()
        return np.asarray(rows[is_moderate | is_weakest])

    def penalised_costs(self, prices: np.ndarray) -> np.ndarray:
        """Each policy's cost, with its breaches charged at these prices. It is infinite for a faulty one."""
        with np.errstate(all="ignore"):
            excess = self.endings.breaches.clip(min=0) * self.constraint_scales
            costs = self.costs + excess @ np.abs(prices)
        return np.where(np.isfinite(costs) & ~self.faulty, costs, np.inf)

    def best_alone(self, direction: SearchDirection) -> Candidate | None:
        """The best policy in which this direction moves its controls, and all the others are off."""
        inputs = self.scales.input_count
        is_on = (self.designs != self.scales.origin).any(axis=1)[self.order, :inputs]
        is_own = np.isin(np.arange(inputs), direction.members)
        rows = self.order[(is_on == is_own).all(axis=1)]
        return self.candidate(int(rows[0])) if len(rows) else None

    def of_designs(self, designs: np.ndarray, knots: np.ndarray = KNOTS) -> Screen:
        """A screen of other policies for the same problem."""
        return screen_designs(self.job, self.scales, designs, self.runs.step_limit, knots)

    def further(self, count: int, skip: int = 0) -> Screen:
        return self.of_designs(further_designs(self.scales, count, skip))


def _cost_sizes(runs: PolicyRuns) -> np.ndarray:
    accrued = runs.batch.accrued
    running = np.abs(np.diff(accrued)).sum(axis=(1, 2))
    terminal = np.abs(runs.batch.costs - accrued[:, -1, -1])
    return np.asarray(running + terminal)


def _archive_best_feasible(screen: Screen) -> None:
    is_feasible = screen.runs.admissible & ~screen.faulty & (screen.worst_breaches <= 0)
    rows = screen.order[is_feasible[screen.order]]
    if len(rows):
        best = screen.candidate(rows[0])
        screen.job.archive.offer(best.cost, best.policy, best.run, feasible=True)


def screen_designs(
    job: Job, scales: ControlScales, designs: np.ndarray, step_limit: float, knots: np.ndarray = KNOTS
) -> Screen:
    """Simulate and rank the `designs`, which change at these shares of the horizon, or at the nearest ends of a `hold`.

    Raises `EquationError` if none can be simulated.
    """
    runs = run_designs(job, scales, designs, knots, step_limit)
    excess, constraint_scales = runs.audit()
    breaches = excess / constraint_scales
    endings = best_endings(runs, breaches, constraint_scales)
    worst_breaches = endings.breaches.max(axis=1, initial=0)

    states = runs.batch.states
    peaks = np.abs(states).max(axis=(1, 2))
    goes_negative = states.min(axis=(1, 2)) < -_NEGATIVE * peaks
    faulty = (goes_negative & job.definition.nonnegative).any(axis=1)

    ranked = np.lexsort((endings.costs, np.maximum(worst_breaches, ROUGH_TOL), faulty))
    order = ranked[np.isfinite(endings.costs[ranked])]
    screen = Screen(
        job=job,
        scales=scales,
        designs=designs,
        runs=runs,
        excess=excess,
        constraint_scales=constraint_scales,
        breaches=breaches,
        peaks=peaks,
        faulty=faulty,
        cost_sizes=_cost_sizes(runs),
        endings=endings,
        worst_breaches=worst_breaches,
        order=order,
    )
    _archive_best_feasible(screen)
    job.say(f"{len(order)} simple policies: the best costs {endings.costs[order[0]]:.6g}")
    return screen
