"""F and V of one strain's carriers, at a state where they are empty and others may be endemic.

Whatever also happens at the disease-free state is new if the model's own new infections have it, so that the number
tends to R0 as the residents fade. The other terms are *dormant* there: they need a resident, or those who recovered
from one. A dormant gain is new if its people were not carriers before.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ..autonomous._numerics import call_batch
from ..autonomous._system import drop_trace_slopes
from ..reproduction._next_generation import NextGeneration
from ._contacts import SAME_VALUE, Contact, Slope, new_infections_in
from ._residents import fed_compartments
from ._strains import Strain
from ._terms import Role, Term

_POINTS = 4  # at which terms are compared: the true one, and random ones near it
_FACTORS = (0.6, 1)  # the range of the random factor on each state, control and parameter
_DORMANT = 1e-9  # of a slope at the resident state: one that is smaller at the disease-free state is rounding


class InvaderSplitting:
    """F and V have the axes (carrier that changes, carrier that causes it), in the order of the states."""

    def __init__(self, generation: NextGeneration, strain: Strain, terms: list[Term]) -> None:
        system = generation.system
        self._system = system
        self._strain = strain
        self._disease_free = generation.x
        self._terms = [term for term in terms if self._may_matter(term)]

        carriers = np.flatnonzero(strain.carriers)
        rates = system.fn.compile([term.rate for term in self._terms])
        slopes = ca.jacobian(rates, system.fn.x[carriers.tolist()])
        rows, columns = slopes.sparsity().get_triplet()
        # By slope that is not 0 by its form: its term, that term's state, and the carrier by which it is taken.
        self._term_of = np.array(rows, dtype=int)
        self._state_of = np.array([self._terms[row].state for row in rows], dtype=int)
        self._carrier_of = carriers[columns]
        self._function = system.compile([rates, ca.vec(slopes.nz[:])])

    def _may_matter(self, term: Term) -> bool:
        """Of the non-carriers' terms only the loose ones tell anything, and a move between carriers is never new."""
        carriers = self._strain.carriers
        if term.role is Role.LOOSE:
            return bool(self._system.active[term.state])
        return bool(carriers[term.state] and (term.source is None or not carriers[term.source]))

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F - V is the carriers' block of the Jacobian at `x`, without any mutation into them."""
        system = self._system
        carriers = self._strain.carriers
        rates, by_state = self._sample(x, vary_states=True)
        _, by_parameter = self._sample(x, vary_states=False)
        _, disease_free = self._sample(self._disease_free, vary_states=True)
        slopes = by_state[0]

        # A term that goes on without carriers has a slope only because they are counted in a total.
        may_go_on = ~carriers | fed_compartments(system, x, carriers)
        goes_on = (rates[0, self._term_of] != 0) & may_go_on[self._state_of]
        caused = (slopes != 0) & ~goes_on
        dormant = caused & (np.abs(disease_free[0]) <= _DORMANT * np.abs(slopes))
        declared = self._has_role(Role.DECLARED)

        new = (declared & caused & ~dormant) | (self._has_role(Role.MOVE) & dormant)
        F = self._matrix(slopes, new)
        for members in self._same_shapes(np.flatnonzero(dormant & ~self._has_role(Role.MOVE)), by_state):
            carrier = int(self._carrier_of[members[0]])
            alike = [Slope(self._terms[self._term_of[k]], by_parameter[:, k]) for k in members]
            for state, slope in self._new_among(alike, carrier):
                F[state, carrier] += slope

        jacobian = system.one_sided_jacobian(x) - self._matrix(slopes, goes_on & ~declared)
        block = np.ix_(carriers, carriers)
        return F[block], F[block] - jacobian[block]

    def _sample(self, x: np.ndarray, *, vary_states: bool) -> tuple[np.ndarray, np.ndarray]:
        """The terms and their slopes, with a row per point. The states vary, or else the controls and parameters."""
        system = self._system
        random = np.random.default_rng(0)

        def points(values: np.ndarray, *, vary: bool) -> np.ndarray:
            rows = np.tile(values, (_POINTS, 1))
            if vary:
                rows[1:] *= random.uniform(*_FACTORS, rows[1:].shape)
            return rows

        states = points(system.with_at_least_trace(x), vary=vary_states)
        u = points(system.u, vary=not vary_states)
        p = points(system.p, vary=not vary_states)
        rates, slopes = call_batch(self._function, states, u, p)
        return drop_trace_slopes(rates[:, 0]), drop_trace_slopes(slopes[:, 0])

    def _has_role(self, role: Role) -> np.ndarray:
        return np.array([term.role is role for term in self._terms])[self._term_of]

    def _matrix(self, slopes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The sums of the `chosen` slopes, with the axes (state, state)."""
        count = len(self._system.states)
        matrix = np.zeros((count, count))
        np.add.at(matrix, (self._state_of[chosen], self._carrier_of[chosen]), slopes[chosen])
        return matrix

    def _same_shapes(self, chosen: np.ndarray, by_state: np.ndarray) -> Iterator[np.ndarray]:
        """The `chosen` slopes, in sets that are by the same carrier, and stay in proportion as the states vary."""
        for carrier in np.unique(self._carrier_of[chosen]):
            remaining = chosen[self._carrier_of[chosen] == carrier]
            while len(remaining):
                shapes = by_state[:, remaining] / by_state[0, remaining]
                same = np.isclose(shapes, shapes[:, :1], rtol=SAME_VALUE, atol=0, equal_nan=True).all(axis=0)
                yield remaining[same]
                remaining = remaining[~same]

    def _new_among(self, alike: list[Slope], carrier: int) -> Iterator[tuple[int, float]]:
        """The new infections among dormant slopes of one shape: the state that gains each, and its slope."""
        carriers = self._strain.carriers
        declared = [slope for slope in alike if slope.term.role is Role.DECLARED]
        loose = [slope for slope in alike if slope.term.role is Role.LOOSE]
        other_losses = [slope for slope in loose if slope.value < 0 and not carriers[slope.term.state]]
        contact = Contact(carrier, gains=[], carrier_losses=[], other_losses=other_losses)
        for slope in loose:
            state = slope.term.state
            if not carriers[state]:
                continue
            # In another carrier's equation a negative term is taken off the gains, if there are new ones among them.
            offsets_gains = state != carrier and bool(other_losses)
            if slope.value < 0 and not offsets_gains and _take_equal(declared, slope):
                yield state, slope.value  # the residents use up susceptibles, who are no state of their own
            elif slope.value < 0 and state == carrier:
                contact.carrier_losses.append(slope)
            else:
                contact.gains.append(slope)
        if not contact.gains:
            return

        if contact.carrier_losses or contact.other_losses:
            new = new_infections_in(contact)
            if new is None:
                raise self._cannot_tell(contact)
            yield from new.items()
            return

        # Nobody loses them. They are births, shedding, or infections of people who are no state of their own.
        receives_new = {slope.term.state for slope in declared}
        for gain in contact.gains:
            if gain.term.state in receives_new:
                yield gain.term.state, gain.value
            elif self._system.states[gain.term.state] in self._system.model.equations:
                raise self._cannot_tell(contact)

    def _cannot_tell(self, contact: Contact) -> ModelError:
        system = self._system
        term = contact.gains[0].term
        target = system.states[term.state]
        question = (
            f"{system.subject} cannot tell how much of `{term.rate}` in the equation of `{target}` is new infection "
            f"with `{self._strain.name}`"
        )
        if not contact.carrier_losses and not contact.other_losses:
            return ModelError(
                f"{question}, since no equation loses it. Write it as a flow, or add it to `new_infections` if it is."
            )
        losing = [system.states[loss.term.state] for loss in contact.other_losses + contact.carrier_losses]
        flows = " and ".join(f"model.flow({source}, {target}, ...)" for source in dict.fromkeys(losing))
        proviso = ", between compartments whose rates have no delay" if system.delay_free.delays else ""
        return ModelError(
            f"{question}: that depends on whom it takes, and the losses in the equations do not settle it. "
            f"Write those contacts as flows, such as {flows}{proviso}."
        )


def _take_equal(slopes: list[Slope], wanted: Slope) -> bool:
    """Remove one of `slopes` that is in the same equation as `wanted` and equal to it. Say whether there was any."""
    for index, slope in enumerate(slopes):
        if slope.term.state == wanted.term.state and np.allclose(slope.values, wanted.values, rtol=SAME_VALUE, atol=0):
            del slopes[index]
            return True
    return False
