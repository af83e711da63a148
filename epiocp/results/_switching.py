"""The switching functions: ∂H/∂u, where H has a term for every limit on a control but its own bounds.

So each is the multiplier of those bounds: 0 between them, positive on the lower and negative on the upper. As in
`_hamiltonian`, less is better.

1. The controls that may change at any time give the multipliers of the limits that bind at that time.
2. A held control is one decision for each period, so its function is the mean over that period. A limit may bind it
   at a single instant, and its `max_change` ties it to its neighbours. Those multipliers are found last.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, lil_array

from .._errors import ModelError
from .._interrupts import interruptible
from ._hamiltonian import Hamiltonian, LimitValues, Slopes, control_bounds
from ._multipliers import Decisions, slopes_with_limits, slopes_with_sparse_limits
from ._resting import ON_BOUND, is_residue, nearest_bound
from ._solution_data import SolutionData

# A limit with less room than this share of its size may bind. If it does not, its multiplier comes out as 0.
_BINDING = 0.05
_SURELY_BINDING = 1e-3
_RIPPLE_SLACK = 0.01  # a limit on the states counts as having this much, so that it takes only what no other limit can
_LEAST_SIZE = 1e-3  # of a control's range, or of 1 if that is less: the size of one that hardly leaves 0
_RESTING_TIME = 0.01  # of the horizon: a policy that is on a corner for less only crosses it
_RATE_STEP = 1e-7  # of the horizon, for a control's rate of change
_CAUSES = {"mixed": "a constraint or a peak", "corner": "the corner of a minimum, a maximum or an abs"}


@interruptible()
def switching_values(solution: SolutionData, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """(times, controls), with the sign of the objective as written."""
    if not solution.definition.controls:
        return np.zeros((len(t), 0))
    switching = Switching(solution)
    switching.refuse_delayed_limits()
    return switching.hamiltonian.sign * switching(t, inside) + 0.0  # adding 0 keeps a 0 from being shown as -0


class _Binding(NamedTuple):
    """The limits as c <= 0, with an equality as two. The first axis of each field is time."""

    gradients: np.ndarray  # (times, limits, controls)
    slacks: np.ndarray  # (times, limits), as shares of their sizes


class Switching:
    """The switching functions of a solution that has controls. `u` and `slopes` are on the Hamiltonian's `grid`."""

    def __init__(self, solution: SolutionData) -> None:
        self.solution = solution
        self.hamiltonian = Hamiltonian(solution)
        self.lower, self.upper = control_bounds(solution)
        self.grid = self.hamiltonian.grid
        self.u = self.hamiltonian.controls(self.grid.t, self.grid.inside)
        self._definition = solution.definition
        self._span = solution.final_time - solution.definition.start_time

    @cached_property
    def slopes(self) -> Slopes:
        return self.hamiltonian.slopes(self.grid.t, self.grid.inside)

    @cached_property
    def on_grid(self) -> np.ndarray:
        return self(self.grid.t, self.grid.inside)

    def __call__(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        values = self._at_instants(t, inside)
        for control, means in self._period_means.items():
            values[:, control] = means[np.minimum(self._periods(inside, control), len(means) - 1)]
        return values

    def refuse_delayed_limits(self) -> None:
        """A limit on a delayed control ties the decisions at two times, and those to others in turn."""
        hamiltonian = self.hamiltonian
        if not hamiltonian.limits or not hamiltonian.delayed_controls:
            return
        values = self._limits_on_grid
        binds = np.abs(values.left - values.right) <= _SURELY_BINDING * self._limit_sizes
        for index, limit in enumerate(hamiltonian.limits):
            if limit.kind == "states":
                continue
            least_time = _RESTING_TIME * self._span if limit.kind == "corner" else 0.0
            for delayed in hamiltonian.delayed_controls:
                holds_it = binds[:, index] & (values.gradients[:, index, delayed.column] != 0)
                if self.grid.weights[holds_it].sum() > least_time:
                    name = self._definition.controls[delayed.source]
                    raise ModelError(
                        f"The switching functions are not known: {_CAUSES[limit.kind]} binds `{name}` as it was at "
                        f"t - {delayed.lag:g}, and a solution does not carry that multiplier. If you can, limit the "
                        f"present `{name}` instead."
                    )

    # At each instant

    def _at_instants(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        slopes = self.hamiltonian.slopes(t, inside).first
        is_free = ~self._definition.held
        binding = _joined(self._binding(t, inside), self._binding_rates(t, inside))
        binds = (binding.slacks <= _BINDING) & binding.gradients[..., is_free].any(axis=2)
        if not binds.any():
            return slopes
        decisions = self._decisions(self.solution.controls(t, inside), slopes, np.arange(len(is_free)))
        # A held control has no say at an instant. One that counts as on both of its bounds has none either.
        decisions.on_lower[:, ~is_free] = True
        decisions.on_upper[:, ~is_free] = True
        for time in np.flatnonzero(binds.any(axis=1)).tolist():
            here = binds[time]
            slopes[time] = slopes_with_limits(
                decisions.only(time), binding.gradients[time, here], binding.slacks[time, here]
            )
        return slopes

    def _binding(self, t: np.ndarray, inside: np.ndarray) -> _Binding:
        """The Hamiltonian's limits."""
        count = len(self._definition.controls)
        senses = np.array([limit.sense for limit in self.hamiltonian.limits])
        if not len(senses):
            return _Binding(np.zeros((len(t), 0, count)), np.zeros((len(t), 0)))
        values = self.hamiltonian.limit_values(t, inside)
        gradients = values.gradients[..., :count]
        slacks = np.abs(values.left - values.right) / self._limit_sizes
        of_states = [limit.kind == "states" for limit in self.hamiltonian.limits]
        in_segment = self._least_slacks[self.solution.evidence.costates.segment(inside)]
        slacks = np.where(of_states, np.maximum(in_segment, _RIPPLE_SLACK), slacks)
        from_above = senses != ">="
        from_below = senses != "<="
        return _joined(
            _Binding(gradients[:, from_above], slacks[:, from_above]),
            _Binding(-gradients[:, from_below], slacks[:, from_below]),
        )

    def _binding_rates(self, t: np.ndarray, inside: np.ndarray) -> _Binding:
        """A `max_change` with no `hold`. While it binds, the rate of change of its multiplier has either sign."""
        definition = self._definition
        is_gradual = np.isfinite(definition.max_changes) & ~definition.held
        controls = self.solution.controls
        segments = controls.segment(inside)
        earlier = np.maximum(t - _RATE_STEP * self._span, controls.edges[segments])
        later = np.minimum(t + _RATE_STEP * self._span, controls.edges[segments + 1])
        changes = np.abs(controls(later, inside) - controls(earlier, inside))[:, is_gradual]
        slacks = np.abs(1 - changes / np.outer(later - earlier, definition.max_changes[is_gradual]))
        gradients = np.tile(np.eye(len(is_gradual))[is_gradual], (len(t), 1, 1))
        return _joined(_Binding(gradients, slacks), _Binding(-gradients, slacks))

    @cached_property
    def _limits_on_grid(self) -> LimitValues:
        return self.hamiltonian.limit_values(self.grid.t, self.grid.inside)

    @cached_property
    def _least_slacks(self) -> np.ndarray:
        """By segment of the costates, and limit. One that binds at a single instant ripples through that segment."""
        costates = self.solution.evidence.costates
        values = self._limits_on_grid
        least = np.full((len(costates.values), len(self.hamiltonian.limits)), np.inf)
        np.fmin.at(least, costates.segment(self.grid.inside), np.abs(values.left - values.right) / self._limit_sizes)
        return least

    @cached_property
    def _limit_sizes(self) -> np.ndarray:
        """The largest value of either side, or what the controls can add to them if that is more."""
        values = self._limits_on_grid
        has_control = [limit.kind != "states" for limit in self.hamiltonian.limits]
        of_controls = np.where(has_control, np.abs(values.gradients[..., : len(self._sizes)]) @ self._sizes, 0.0)
        sizes = np.nan_to_num(np.abs([values.left, values.right, of_controls]), posinf=0.0).max(axis=(0, 1))
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """By control."""
        least = _LEAST_SIZE * np.minimum(self.upper - self.lower, 1)
        return np.maximum(np.abs(self.u).max(axis=0), least)

    @cached_property
    def _on_bound(self) -> np.ndarray:
        """By control, the distance within which it is on a bound. For one that is at rest, that covers its residue."""
        distances = ON_BOUND * np.abs(self.u).max(axis=0)
        for control, values in enumerate(self.u.T):
            departures = np.abs(values - nearest_bound(values, self.lower[control], self.upper[control]))
            is_small = departures.max() <= self._sizes[control]
            if is_small and is_residue(self.solution, departures, self.slopes.gross[:, control], self.grid.weights):
                distances[control] = max(distances[control], 2 * departures.max())
        return distances

    def _decisions(self, u: np.ndarray, slopes: np.ndarray, controls: np.ndarray) -> Decisions:
        """`controls` says whose value each column, or else each entry, of `u` is."""
        above_lower = u - self.lower[controls]
        below_upper = self.upper[controls] - u
        on_lower = above_lower <= self._on_bound[controls]
        on_upper = below_upper <= self._on_bound[controls]
        room = np.where(on_lower | on_upper, np.inf, np.minimum(above_lower, below_upper))
        return Decisions(slopes, on_lower, on_upper, reach=np.minimum(room, self._sizes[controls]))

    # Over each period of a held control

    def _periods(self, inside: np.ndarray, control: int) -> np.ndarray:
        elapsed = np.maximum(inside - self._definition.start_time, 0)
        return (elapsed // self._definition.holds[control]).astype(int)

    @cached_property
    def _period_means(self) -> dict[int, np.ndarray]:
        """By held control, its switching function in each period."""
        held = np.flatnonzero(self._definition.held)
        if not len(held):
            return {}
        grid = self.grid
        # The decisions are numbered control by control. `numbers` is (times, held controls).
        periods = np.column_stack([self._periods(grid.inside, control) for control in held.tolist()])
        counts = periods[-1] + 1
        numbers = periods + np.cumsum(counts) - counts
        owners = np.repeat(held, counts)

        def integrals(values: np.ndarray) -> np.ndarray:
            return np.bincount(numbers.ravel(), (grid.weights[:, None] * values).ravel())

        lengths = integrals(np.ones(numbers.shape))
        levels = integrals(self.u[:, held]) / lengths
        slopes = integrals(self._at_instants(grid.t, grid.inside)[:, held])
        rows = self._rows_of_limits(numbers, held) + self._rows_of_changes(levels, owners)
        if rows:
            gradients = lil_array((len(rows), len(levels)))
            for index, row in enumerate(rows):
                gradients[index, row.decisions] = row.gradient
            slacks = np.array([row.slack for row in rows])
            slopes = slopes_with_sparse_limits(self._decisions(levels, slopes, owners), csr_array(gradients), slacks)
        return {int(control): (slopes / lengths)[owners == control] for control in held}

    def _rows_of_limits(self, numbers: np.ndarray, held: np.ndarray) -> list[_Row]:
        """While no held control changes, a limit may bind at the first instant, the last, and where it is tightest."""
        binding = self._binding(self.grid.t, self.grid.inside)
        changes = np.flatnonzero(np.diff(numbers, axis=0).any(axis=1)) + 1
        rows = []
        for stretch in np.split(np.arange(len(numbers)), changes):
            for limit, slacks in enumerate(binding.slacks[stretch].T):
                for time in np.unique(stretch[[0, slacks.argmin(), -1]]):
                    if binding.slacks[time, limit] <= _BINDING:
                        gradient = binding.gradients[time, limit, held]
                        rows.append(_Row(numbers[time], gradient, binding.slacks[time, limit]))
        return rows

    def _rows_of_changes(self, levels: np.ndarray, owners: np.ndarray) -> list[_Row]:
        """A `max_change` from one period to the next."""
        steps = np.diff(levels)
        slacks = np.abs(1 - np.abs(steps) / self._definition.max_changes[owners[1:]])
        rows = []
        for first in np.flatnonzero((slacks <= _BINDING) & (owners[1:] == owners[:-1])):
            gradient = np.sign(steps[first]) * np.array([-1.0, 1.0])
            rows.append(_Row(np.array([first, first + 1]), gradient, slacks[first]))
        return rows


class _Row(NamedTuple):
    """A limit that binds held controls, with its gradient by those of their decisions that it contains."""

    decisions: np.ndarray
    gradient: np.ndarray
    slack: float


def _joined(first: _Binding, second: _Binding) -> _Binding:
    gradients = np.concatenate([first.gradients, second.gradients], axis=1)
    return _Binding(gradients, np.concatenate([first.slacks, second.slacks], axis=1))
