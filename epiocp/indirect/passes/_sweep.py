"""One forward-backward sweep of a policy.

1. Forward: integrate x' = f from the initial state, with the cost J and each constraint's excess c.
2. The merit is the augmented Lagrangian J + Σ (μ m + ρ m²/2), with multipliers μ and penalties ρ. The miss m is c, or
   for an inequality max(c, -μ/ρ). Its derivatives by the excesses are ν = μ + ρ m.
3. Backward: integrate λ' = -∂H/∂x, from λ(T) = ∂φ/∂x + ν ∂c/∂x. A constraint at an earlier time makes λ jump there.
   Then ∂H/∂u is the gradient of the merit by the controls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...modeling._definition import Definition
from .._settings import STABILITY, TINY
from ..hamiltonian._hamiltonian import Hamiltonian, InstantTerm, Points, Slopes
from ._delays import delayed_terms
from ._grid import NODE_COUNT, SweepIterate
from ._runge_kutta import BackwardData, ForwardSteps, SweepStepper

_ROUNDING = 1e-12  # of the size of a constraint's terms: a smaller limit is 0


@dataclass(frozen=True, eq=False)
class BackwardPass:
    """The costates, with H along them."""

    costates: np.ndarray  # (steps, 3, states)
    initial: np.ndarray  # before any jump at the start: the derivative of the merit by the initial state
    costate_jumps: np.ndarray  # (edges, states): from `ep.at` constraints, and at the last edge λ(T) itself
    advanced: np.ndarray  # what is subtracted from the costates' rates: see `_delays.py`
    points: Points  # every node
    slopes: Slopes


class PontryaginSweep:
    """An iterate's states and cost, and on demand its costates.

    Attributes:
        timing: By step: its start, its width, its regime, and which impulses fire at its start.
        inputs: The iterate's `u`, with every input filled in.
        states: (steps, 3, states).
        integrals: By step, what it adds to the cost and to each excess.
        instant_terms: The rest of the cost and of each excess.
        size: The cost, had nothing in it cancelled.
        misses: By constraint, m. It is 0 once the constraint holds and its multiplier is right.
        multipliers: ν: both the multipliers in H and the transversality conditions, and the next estimate of μ.
        shared: The numbers that H takes with those multipliers.
    """

    def __init__(self, definition: Definition, iterate: SweepIterate) -> None:
        grid = iterate.grid
        self.definition = definition
        self.iterate = iterate
        self.grid = grid
        self.hamiltonian = Hamiltonian.of(definition)
        self.stepper = SweepStepper.of(definition)
        self.delays = delayed_terms(definition, grid)
        self._regimes = self.hamiltonian.fn.regime(grid.times[:, 1])
        fires = definition.schedule.firing(grid.edges)[:-1]
        self.timing = np.column_stack([grid.edges[:-1], grid.widths, self._regimes, fires])

        self._initial_state = self.stepper.initial_state(iterate.p)
        self.inputs, forward = self._forward_pass()
        self.states = forward.states
        self.integrals = forward.integrals
        self._errors = forward.errors

        self._instant_edges = self._edges_of_instant_terms()
        self.instant_terms = [self._instant_term(index, edge) for index, edge in enumerate(self._instant_edges)]
        at_instants = np.array([term.value for term in self.instant_terms])
        totals = at_instants + self.integrals.sum(axis=0)
        self.cost = float(totals[0])
        self.excess = totals[1:]
        self.size = float(abs(at_instants[0]) + np.abs(self.integrals[:, 0]).sum())

        mu = iterate.multipliers
        rho = iterate.penalties
        updated = mu + rho * self.excess
        inactive = ~self.hamiltonian.is_equality & (updated < 0)
        self.misses = np.where(inactive, -mu / np.maximum(rho, TINY), self.excess)
        self.multipliers = np.where(inactive, 0.0, updated)
        self.merit = self.cost + float(self.misses @ (mu + rho * self.misses / 2))
        self.shared = self.hamiltonian.pack(iterate.p, self.multipliers, iterate.smoothing)

    def changed(self, **changes: Any) -> PontryaginSweep:
        """The sweep of this iterate with some of its fields replaced."""
        return PontryaginSweep(self.definition, replace(self.iterate, **changes))

    # Forward

    def _forward_pass(self) -> tuple[np.ndarray, ForwardSteps]:
        """The inputs, and what they lead to."""
        iterate = self.iterate
        shared = self.hamiltonian.pack(iterate.p, iterate.multipliers, iterate.smoothing)
        count = self.grid.step_count
        state = self._initial_state
        inputs = self.delays.with_delayed_controls(iterate.u)
        states = np.full((count, NODE_COUNT, len(state)), state)
        errors = np.empty((count, len(state)))
        integrals = np.empty((count, 1 + len(iterate.multipliers)))
        for block in self.delays.blocks:
            self.delays.fill_delayed_states(inputs, states, block)
            steps = self.stepper.forward(state, self.timing[block], inputs[block], shared)
            states[block] = steps.states
            errors[block] = steps.errors
            integrals[block] = steps.integrals
            state = steps.states[-1, -1]
        return inputs, ForwardSteps(states, errors, integrals)

    def _edges_of_instant_terms(self) -> list[int]:
        """The edge at which the terminal cost is taken, and then each constraint."""
        last = self.grid.step_count
        edges = [last]
        for constraint in self.hamiltonian.constraints.values():
            if constraint.time is None:
                edges.append(last)
            else:
                edges.append(int(np.abs(self.grid.edges - constraint.time).argmin()))
        return edges

    def _instant_term(self, index: int, edge: int) -> InstantTerm:
        regime = self._regimes[min(edge, self.grid.step_count - 1)]
        return self.hamiltonian.instant_term(index, self.grid.edges[edge], regime, self._state_at(edge), self.iterate.p)

    def _state_at(self, edge: int) -> np.ndarray:
        """Just after any impulse there."""
        return self.states[edge, 0] if edge < self.grid.step_count else self.states[-1, -1]

    @cached_property
    def states_before(self) -> np.ndarray:
        """At the start of each step, before any impulse there."""
        return np.vstack([self._initial_state, self.states[:-1, -1]])

    # Backward

    @property
    def term_weights(self) -> np.ndarray:
        """The derivative of the merit by the cost and by each excess: (1, ν)."""
        return np.append(1.0, self.multipliers)

    @cached_property
    def backward(self) -> BackwardPass:
        count = self.grid.step_count
        jumps = self._costate_jumps()
        costates = np.empty(self.states.shape)
        advanced = np.zeros((count, NODE_COUNT, self.stepper.advanced_count))
        by_input = np.zeros((count, NODE_COUNT, self.stepper.slope_count))
        data = BackwardData(self.timing, self.inputs, self.states_before, self.states, jumps[:-1], advanced)
        costate = jumps[-1]
        for block in reversed(self.delays.blocks):
            self.delays.fill_advanced(advanced, by_input, block)
            steps = self.stepper.backward(costate, data.of_steps(block), self.shared)
            costates[block] = steps.costates
            by_input[block] = steps.by_input
            costate = steps.costates_before[0]
        points = self._points(costates)
        points, slopes = self.delays.with_advanced_controls(points, self.hamiltonian.slopes(points))
        return BackwardPass(costates, costate, jumps, advanced, points, slopes)

    def _costate_jumps(self) -> np.ndarray:
        jumps = np.zeros((self.grid.step_count + 1, self.states.shape[2]))
        for edge, weight, term in zip(self._instant_edges, self.term_weights, self.instant_terms, strict=True):
            jumps[edge] += weight * term.by_state
        return jumps

    def _points(self, costates: np.ndarray) -> Points:
        count = NODE_COUNT * self.grid.step_count
        return Points(
            t=self.grid.times.ravel(),
            regime=np.repeat(self._regimes, NODE_COUNT, axis=0),
            x=self.states.reshape(count, -1),
            costates=costates.reshape(count, -1),
            u=self.inputs.reshape(count, -1),
            shared=self.shared,
        )

    # How far it can be trusted

    @cached_property
    def roughness(self) -> np.ndarray:
        """A cheap relative error of each step, to tell when a step is too long to be trusted at all."""
        sizes = np.abs(self.states).max(axis=1)
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        # Only what came before counts in full, so that a blow-up cannot excuse the step that began it.
        largest_so_far = np.maximum.accumulate(sizes)
        typical_floor = STABILITY.typical_floor * np.median(sizes, axis=0)
        initial_floor = STABILITY.initial_floor * sizes[0].max()
        scale = largest_so_far + typical_floor + initial_floor + TINY
        errors = self.delays.roughness((np.abs(self._errors) / scale).max(axis=1))
        finite = np.isfinite(errors + self.integrals.sum(axis=1))
        return np.where(finite, errors, np.inf)

    @property
    def needs_cutting(self) -> bool:
        return self.roughness.max() > STABILITY.rough

    @property
    def is_trusted(self) -> bool:
        return self.roughness.max() < STABILITY.untrusted

    # The constraints

    @cached_property
    def excess_scales(self) -> np.ndarray:
        """What each excess is measured against: its limit or, if that is 0, the size of its terms."""
        largest_states = np.abs(self.states).max(axis=(0, 1))
        return np.array([self._excess_scale(index, largest_states) for index in range(1, len(self.instant_terms))])

    def _excess_scale(self, index: int, largest_states: np.ndarray) -> float:
        term = self.instant_terms[index]
        x = self._state_at(self._instant_edges[index])
        size_of_terms = np.abs(term.by_state) @ largest_states + np.abs(self.integrals[:, index]).sum()
        # With no side that is a plain limit, the constant part of the linearised excess stands for one.
        limit = term.limit or abs(term.value - term.by_state @ x)
        if term.limit or limit > _ROUNDING * size_of_terms:
            return max(limit, np.abs(term.by_state) @ np.abs(x)) or 1.0
        return size_of_terms or 1.0

    @property
    def relative_misses(self) -> np.ndarray:
        return np.abs(self.misses) / self.excess_scales

    @property
    def violation(self) -> float:
        """By how much, relatively, the worst constraint is broken."""
        if not self.excess.size:
            return 0.0
        excess = np.where(self.hamiltonian.is_equality, np.abs(self.excess), self.excess)
        return float((excess / self.excess_scales).max(initial=0.0))
