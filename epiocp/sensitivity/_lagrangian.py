"""The Lagrangian at one point of a transcription, and what its first derivatives say."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..collocation._checks import Multipliers
from ..collocation._corners import RESTING
from ..collocation._motion import stretch
from ..collocation._nlp import Gradient
from ..collocation._transcription import Discretisation, Transcription
from ._linearisation import Linearisation

_FELT = 1e-6  # of the largest price of a corner's lift: a smaller one has no sure sign


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """At `z`, with `multipliers` for all the rows. H = L + λ·f is the Hamiltonian, with the constraints' terms."""

    transcription: Transcription
    z: np.ndarray
    multipliers: np.ndarray

    @cached_property
    def _gradient(self) -> Gradient:
        return self.transcription.nlp.gradient(self.z, self.multipliers)

    @property
    def slopes(self) -> np.ndarray:
        """By point and control, ∂H/∂u times the point's share of the time. What acts through a delay counts."""
        return self._gradient.by_unknown[self.transcription.u]

    @cached_property
    def curvatures(self) -> np.ndarray:
        """Likewise ∂²H/∂u²."""
        return self.transcription.nlp.curvatures(self.z, self.multipliers)[self.transcription.u]

    def leap(self, control: int, values: np.ndarray) -> np.ndarray:
        """By point, what H would rise by, times the point's share of the time, if one control took these values."""
        transcription = self.transcription
        nlp = self.transcription.nlp
        nodes = nlp.blocks[0]
        column = transcription.kernels.of_controls.start + control
        here = nlp.point_inputs(self.z)[nodes.points]
        there = here.copy()
        there[:, column] = values.ravel()[nodes.points]
        weights = nlp.weights(self.multipliers)[nodes.outputs]
        before, after = (nodes.kernel.value(nlp.p, inputs, nodes.data)[0] for inputs in (here, there))
        # What comes through a delay is taken to be linear.
        delayed = self.slopes[..., control].ravel() - self._gradient.by_input[:, column]
        rise = np.zeros(values.size)
        rise[nodes.points] = (weights * (after - before)).sum(axis=1) + delayed[nodes.points] * (there - here)[
            :, column
        ]
        return rise.reshape(values.shape)

    @property
    def node_costates(self) -> np.ndarray:
        """(intervals, nodes, states): as the multipliers give them. They are a polynomial of one degree less."""
        return self.multipliers[self.transcription.x[:, 1:]] / self.transcription.mesh.scheme.weights[1:, None]

    @cached_property
    def costates(self) -> np.ndarray:
        """By point: from just after each start, along λ' = −∂H/∂x."""
        transcription = self.transcription
        scheme = self.transcription.mesh.scheme
        nodes = transcription.x[:, 1:]
        opening = -scheme.derivative[1:, 0] @ self.multipliers[nodes]
        at_nodes = replace(transcription.nlp, blocks=transcription.nlp.blocks[:1])
        by_state = at_nodes.gradient(self.z, self.multipliers).by_input.ravel() @ at_nodes.inputs
        return opening[:, None] - scheme.integral @ (by_state[nodes] / scheme.weights[1:, None])

    @property
    def initial_costates(self) -> np.ndarray:
        """The derivative by the initial state. A constraint that binds at the very start is in it."""
        return self.multipliers[self.transcription.x[0, 0]]

    def by_numbers(self) -> np.ndarray:
        """The derivative by each entry of `p`. At an optimum it is that of the optimal cost: the envelope theorem."""
        transcription = self.transcription
        groups = self.transcription.kernels
        by_input = self._gradient.by_input.reshape(*transcription.mesh.times.shape, -1)
        result = self._gradient.by_number.copy()
        result[transcription.free_slots] = by_input[..., groups.of_free].sum(axis=(0, 1))
        follows = stretch(transcription.definition, transcription.moved(self.z[transcription.shifts]))
        by_time, by_width = np.moveaxis(by_input[..., groups.of_time], -1, 0)
        result[-1] = (by_time * transcription.mesh.between(follows)).sum() + by_width.sum(axis=1) @ np.diff(follows)
        return result

    def by_members(self) -> np.ndarray:
        """By member, its derivative by each entry of `p`, if there are several and the horizon is fixed."""
        transcription = self.transcription
        by_interval = self._gradient.by_number.reshape(*transcription.mesh.times.shape, -1).sum(axis=1)
        return np.add.reduceat(by_interval, transcription.members.firsts)

    @property
    def limits(self) -> np.ndarray:
        """The multipliers of the limits alone."""
        return self.multipliers[self.transcription.x.size : -1]

    @property
    def lift_prices(self) -> np.ndarray:
        """By point and corner, what a unit of lift would add."""
        return self._gradient.by_input[:, self.transcription.kernels.of_lifts].reshape(self.transcription.lifts.shape)

    @property
    def rests_on_a_corner(self) -> bool:
        """Whether the course stays on one for a whole interval, as it would on a path constraint."""
        transcription = self.transcription
        if not transcription.kernels.corner_count:
            return False
        near = np.abs(transcription.gaps(self.z)).max(axis=1) < RESTING * transcription.corner_sizes
        return bool((near & (self.lift_prices > 0).any(axis=1)).any())


def at_guess(
    transcription: Transcription, limits: np.ndarray, like: Linearisation | None = None
) -> tuple[Lagrangian, Linearisation]:
    """With the costates that go with these multipliers of the limits."""
    linearisation = Linearisation(transcription.nlp, transcription.z, like)
    return Lagrangian(transcription, transcription.z, linearisation.adjoint(limits)), linearisation


def with_lifts(
    exact: Lagrangian, choices: Discretisation, multipliers: Multipliers, within: float
) -> tuple[Transcription, np.ndarray]:
    """The transcription by `choices`, on the same mesh, and its limits' multipliers.

    A corner is lifted wherever a larger lift would be dearer, if the course comes `within` this share of its usual
    distance from it.
    """
    definition = exact.transcription.definition
    guess = exact.transcription.guess
    gaps = exact.transcription.gaps(exact.z)
    near = np.abs(gaps).min(axis=1, keepdims=True) < within * exact.transcription.corner_sizes
    # Far from the corner a state may be tiny, and its price so high as to hide the others.
    prices = np.where(near, exact.lift_prices, 0)
    lifted = prices > _FELT * np.abs(prices).max(axis=(0, 1))
    transcription = Transcription(definition, replace(choices, lifted=lifted), guess)
    limits = transcription.pack(multipliers)
    limits[transcription.constraint_of < 0] = (prices * (gaps > 0))[lifted]
    return transcription, limits
