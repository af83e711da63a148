"""R0 as the spectral radius of the next-generation matrix F V⁻¹ (van den Driessche and Watmough 2002).

Near the disease-free equilibrium the infected compartments y obey y' = (F - V) y. F is the Jacobian of the new
infections, and V that of everything else with its sign turned: progression, recovery and death. Both have the axes
(infected compartment that changes, infected compartment that causes it), in the order of `system.infected`.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...modeling._functions import call
from ...modeling.expressions._graph import symbols
from ..autonomous._numerics import call_batch
from ..autonomous._system import TRACE, AutonomousSystem, drop_trace_slopes
from ..autonomous._wording import listed
from ._radius import next_generation_radius
from ._verdict import LARGER_TRACE, check_finite_slopes, check_infection_stays_out, check_threshold
from .disease_free._equilibrium import DiseaseFreeEquilibrium, NoDiseaseFreeState, disease_free_equilibrium


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """R0 of one system, and what it was computed from."""

    system: AutonomousSystem
    splitting: InfectionSplitting
    equilibrium: DiseaseFreeEquilibrium | None  # None if the user's `at` leaves nothing to find
    x: np.ndarray  # the disease-free state at which F and V are taken
    F: np.ndarray
    V: np.ndarray
    r0: float


def next_generation(system: AutonomousSystem) -> NextGeneration:
    """Find the disease-free state, split the linearisation there into F and V, and take and judge their radius."""
    splitting = InfectionSplitting(system)

    equilibrium = _find_equilibrium(system, splitting)
    x = np.zeros(len(system.states)) if equilibrium is None else equilibrium.r0_state
    x = with_given_states(system, x)

    F, V = splitting.at(x)
    check_finite_slopes(system, (F, V), splitting.at(x, LARGER_TRACE))
    check_infection_stays_out(system, x)
    r0 = next_generation_radius(F, V)
    check_threshold(system, F, V, r0)
    return NextGeneration(system, splitting, equilibrium, x, F, V, r0)


class InfectionSplitting:
    """F and V as functions of the disease-free state."""

    def __init__(self, system: AutonomousSystem) -> None:
        self._system = system
        fn = system.fn
        infected = system.infected.tolist()
        self.symbolic_F = ca.jacobian(fn.compile(system.new_infections), fn.x)[:, infected]
        self.symbolic_V = self.symbolic_F - ca.jacobian(fn.f[infected], fn.x)[:, infected]
        self._function = system.compile([self.symbolic_F.T, self.symbolic_V.T])

        expressions = [*system.new_infections, *(system.equations[k] for k in infected)]
        names = {symbol.name for symbol in symbols(expressions)}
        # The uninfected states on which F or V depends, and those of them that the user's `at` leaves open.
        self.needed_states = [k for k in np.flatnonzero(system.uninfected).tolist() if system.states[k] in names]
        self.missing_states = [k for k in self.needed_states if k not in system.given_states]
        # Without `at` it is sought even if F and V need none of it, since R0 is defined only if there is one.
        self.needs_equilibrium = bool(self.missing_states) or not system.given_states

    def at(self, x: np.ndarray, trace: float = TRACE) -> tuple[np.ndarray, np.ndarray]:
        """F and V at `x`, with the infected at the tiny level `trace`: see `TRACE`."""
        system = self._system
        F, V = call(self._function, system.with_trace(x, trace), system.u, system.p)
        return drop_trace_slopes(F), drop_trace_slopes(V)

    def batch_at(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and V for each row of the arguments."""
        F, V = call_batch(self._function, self._system.with_trace(x), u, p)
        return drop_trace_slopes(F), drop_trace_slopes(V)


def with_given_states(system: AutonomousSystem, x: np.ndarray) -> np.ndarray:
    """A copy of one state, or of a batch of them, with the values that the user's `at` gives."""
    x = x.copy()
    x[..., list(system.given_states)] = list(system.given_states.values())
    return x


def _find_equilibrium(system: AutonomousSystem, splitting: InfectionSplitting) -> DiseaseFreeEquilibrium | None:
    if not splitting.needs_equilibrium:
        return None
    try:
        return disease_free_equilibrium(system)
    except NoDiseaseFreeState as error:
        if not system.given_states:
            raise
        missing = [system.states[k] for k in splitting.missing_states]
        raise error.followed_by(f" `at` must give {listed(missing)} too.") from None
