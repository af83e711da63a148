"""The Lagrangian at one point of a transcription, and what its derivatives say about the problem.

It is a quadrature of the Hamiltonian H = L + λ·f, with the constraints' terms. So its derivative by a control at a
point is ∂H/∂u times that point's weight in time, and its multipliers are the costates λ times the scheme's weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..collocation._checks import Multipliers
from ..collocation._corners import RESTING
from ..collocation._discretisation import Discretisation
from ..collocation._motion import edges_by_final_time
from ..collocation._nlp import Gradient
from ..collocation._transcription import Transcription
from ._linearisation import Linearisation

_LEAST_LIFT_PRICE = 1e-6  # of the largest price of a corner's lift: a smaller one has no sure sign


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The Lagrangian at `z`, with `multipliers` for all the rows."""

    transcription: Transcription
    z: np.ndarray
    multipliers: np.ndarray

    @property
    def limit_multipliers(self) -> np.ndarray:
        """The multipliers of the limits alone."""
        return self.multipliers[self.transcription.x.size : -1]

    @cached_property
    def rows(self) -> np.ndarray:
        """The values of all the rows."""
        return self.transcription.nlp.rows(self.z)

    @property
    def limit_excess(self) -> np.ndarray:
        """The values of the limits alone."""
        return self.rows[self.transcription.x.size : -1]

    @cached_property
    def _gradient(self) -> Gradient:
        return self.transcription.nlp.gradient(self.z, self.multipliers)

    # The Hamiltonian. Each array is by point, and is multiplied by the point's weight in time.

    @property
    def slopes(self) -> np.ndarray:
        """∂H/∂u for each control. What acts through a delay counts."""
        return self._gradient.by_unknown[self.transcription.u]

    @cached_property
    def curvatures(self) -> np.ndarray:
        """∂²H/∂u² for each control."""
        return self.transcription.nlp.curvatures(self.z, self.multipliers)[self.transcription.u]

    def hamiltonian_rise(self, control: int, values: np.ndarray) -> np.ndarray:
        """H(v) − H(u), if one control took the `values` v."""
        nlp = self.transcription.nlp
        nodes = nlp.node_block
        column = self.transcription.kernels.control_columns.start + control
        old_inputs = nlp.point_inputs(self.z)[nodes.points]
        new_inputs = old_inputs.copy()
        new_inputs[:, column] = values.ravel()[nodes.points]

        old_outputs = nodes.kernel.value(nlp.p, old_inputs, nodes.data)
        new_outputs = nodes.kernel.value(nlp.p, new_inputs, nodes.data)
        weights = nlp.weights(self.multipliers)[nodes.outputs]
        immediate_rise = (weights * (new_outputs - old_outputs)).sum(axis=1)

        # What comes through a delay is taken to be linear.
        delayed_slopes = self.slopes[..., control].ravel() - self._gradient.by_input[:, column]
        delayed_rise = delayed_slopes[nodes.points] * (new_inputs[:, column] - old_inputs[:, column])

        rise = np.zeros(values.size)
        rise[nodes.points] = immediate_rise + delayed_rise
        return rise.reshape(values.shape)

    # The costates

    @property
    def node_costates(self) -> np.ndarray:
        """(intervals, nodes, states): as the multipliers give them. They are a polynomial of one degree less."""
        transcription = self.transcription
        return self.multipliers[transcription.x[:, 1:]] / transcription.mesh.scheme.weights[1:, None]

    @cached_property
    def costates(self) -> np.ndarray:
        """By point: the integral of λ' = −∂H/∂x, from the costate just after each interval's start."""
        nlp = self.transcription.nlp
        scheme = self.transcription.mesh.scheme
        nodes = self.transcription.x[:, 1:]
        at_starts = -scheme.derivative[1:, 0] @ self.multipliers[nodes]

        nodes_only = replace(nlp, blocks=[nlp.node_block])
        by_unknown = nodes_only.gradient(self.z, self.multipliers).by_input.ravel() @ nlp.inputs
        hamiltonian_by_state = by_unknown[nodes] / scheme.weights[1:, None]
        return at_starts[:, None] - scheme.integral @ hamiltonian_by_state

    @property
    def initial_costates(self) -> np.ndarray:
        """The derivative by the initial state. A constraint that binds at the very start is in it."""
        return self.multipliers[self.transcription.x[0, 0]]

    # The sensitivities. At an optimum they are those of the optimal cost, by the envelope theorem.

    def by_numbers(self) -> np.ndarray:
        """The derivative by each entry of `p`."""
        transcription = self.transcription
        kernels = transcription.kernels
        mesh = transcription.mesh
        by_input = self._gradient.by_input.reshape(*mesh.times.shape, -1)
        by_number = self._gradient.by_number.copy()
        by_number[transcription.free_slots] = by_input[..., kernels.free_columns].sum(axis=(0, 1))

        # The final time acts through the time of each point, and the width of each interval.
        moved = transcription.moved(self.z[transcription.shifts])
        edge_rates = edges_by_final_time(transcription.definition, moved)
        by_time, by_width = np.moveaxis(by_input[..., kernels.time_and_width_columns], -1, 0)
        through_times = (by_time * mesh.between(edge_rates)).sum()
        through_widths = by_width.sum(axis=1) @ np.diff(edge_rates)
        by_number[-1] = through_times + through_widths
        return by_number

    def by_numbers_of_members(self) -> np.ndarray:
        """By member, its derivative by each entry of `p`, if there are several and the horizon is fixed."""
        transcription = self.transcription
        by_point = self._gradient.by_number.reshape(*transcription.mesh.times.shape, -1)
        return np.add.reduceat(by_point.sum(axis=1), transcription.members.first_intervals)

    # The corners

    @property
    def lift_prices(self) -> np.ndarray:
        """By point and corner, what a unit of lift would add."""
        transcription = self.transcription
        return self._gradient.by_input[:, transcription.kernels.lift_columns].reshape(transcription.lifts.shape)

    @property
    def rests_on_a_corner(self) -> bool:
        """Whether the trajectory stays on one for a whole interval, as it would on a path constraint."""
        transcription = self.transcription
        if not transcription.kernels.corner_count:
            return False
        stays_near = np.abs(transcription.corner_gaps(self.z)).max(axis=1) < RESTING * transcription.corner_sizes
        has_price = (self.lift_prices > 0).any(axis=1)
        return bool((stays_near & has_price).any())


def at_guess(
    transcription: Transcription, limit_multipliers: np.ndarray, *, factors_of: Linearisation | None = None
) -> tuple[Lagrangian, Linearisation]:
    """The Lagrangian at the transcription's guess, with the costates that go with these multipliers of the limits.

    Also the linearisation that gave them. For `factors_of`, see `Linearisation`.
    """
    linearisation = Linearisation(transcription.nlp, transcription.z, factors_of=factors_of)
    return Lagrangian(transcription, transcription.z, linearisation.adjoint(limit_multipliers)), linearisation


def with_lifts(
    exact: Lagrangian, discretisation: Discretisation, multipliers: Multipliers, within: float
) -> tuple[Transcription, np.ndarray]:
    """The transcription by `discretisation`, on the mesh of `exact`, with lifted corners; and its multipliers by limit.

    A corner is lifted wherever a larger lift would be dearer, if the trajectory comes `within` this share of its usual
    distance from it.
    """
    unlifted = exact.transcription
    gaps = unlifted.corner_gaps(exact.z)
    near = np.abs(gaps).min(axis=1, keepdims=True) < within * unlifted.corner_sizes
    # Far from the corner a state may be tiny, and its price so high as to hide the others.
    prices = np.where(near, exact.lift_prices, 0)
    lifted = prices > _LEAST_LIFT_PRICE * np.abs(prices).max(axis=(0, 1))

    transcription = Transcription(unlifted.definition, replace(discretisation, lifted=lifted), unlifted.guess)
    limit_multipliers = transcription.pack(multipliers)
    # Where the gap is negative, it is the lift's own bound that holds it, and not its row.
    limit_multipliers[transcription.constraint_of < 0] = np.where(gaps > 0, prices, 0)[lifted]
    return transcription, limit_multipliers
