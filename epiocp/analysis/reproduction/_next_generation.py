"""R0 as the spectral radius of the next-generation matrix F V⁻¹ (van den Driessche and Watmough 2002).

Near the disease-free equilibrium the infected compartments y obey y' = (F - V) y. F is the Jacobian of the new
infections, and V that of everything else with its sign turned: progression, recovery and death. Both have the axes
(infected compartment that changes, infected compartment that causes it), in the order of `system.infected`.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ...modeling._functions import call
from ...modeling.expressions._graph import symbols
from ..autonomous._numerics import call_batch, reachable, spectral_radius
from ..autonomous._system import TRACE, AutonomousSystem, drop_trace_slopes
from ..autonomous._wording import listed
from .disease_free._equilibrium import DiseaseFreeEquilibrium, NoDiseaseFreeState, disease_free_equilibrium

NO_EXIT = 1e-14  # of the fastest rate in V: with an eigenvalue no larger, the infected never leave
NEGATIVE_INFECTIONS = 1e-12  # of the largest entry of F: an entry that is further below 0 is no rounding

# A slope is infinite at 0 if it is still growing between this level of the infected and `TRACE`.
_LARGER_TRACE = 1e-90
_SLOPE_GROWTH = 1.001  # by more than this factor
_SLOPE_FLOOR = 1e-50  # and by more than this amount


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
    """Find the disease-free state, split the linearisation there into F and V, and take the radius of F V⁻¹."""
    splitting = InfectionSplitting(system)

    equilibrium = _find_equilibrium(system, splitting)
    x = np.zeros(len(system.states)) if equilibrium is None else equilibrium.r0_state
    x = with_given_states(system, x)

    F, V = splitting.at(x)
    _check_finite_slopes(system, splitting, x, F, V)
    r0 = next_generation_radius(F, V)

    _check_new_infections_not_negative(system, F, V)
    if np.isinf(r0):
        raise _never_empties(system, F, V)
    _check_all_infected_named(system, x)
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


def next_generation_radius(F: np.ndarray, V: np.ndarray) -> float:
    """The spectral radius of F V⁻¹, which V⁻¹ F shares. It is infinite if the infectious never cease to be so."""
    counted = transmitting(F, V)
    if not counted.any():
        return 0.0
    F = F[np.ix_(counted, counted)]
    V = V[np.ix_(counted, counted)]
    slowest_exit = np.linalg.eigvals(V).real.min()
    if slowest_exit <= NO_EXIT * np.abs(np.diag(V)).max():
        return np.inf
    return spectral_radius(np.linalg.solve(V, F))


def transmitting(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """By infected compartment: whether it infects, or leads to one that does.

    The others add only zero eigenvalues to F V⁻¹. They are left out, since one with no exit would make V singular.
    """
    return reachable(V.T != 0, F.any(axis=0))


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


# The assumptions of the method


def _check_finite_slopes(
    system: AutonomousSystem, splitting: InfectionSplitting, x: np.ndarray, F: np.ndarray, V: np.ndarray
) -> None:
    for near_zero, further_off in zip((F, V), splitting.at(x, _LARGER_TRACE), strict=True):
        still_growing = np.abs(near_zero) > _SLOPE_GROWTH * np.abs(further_off) + _SLOPE_FLOOR
        infinite = (~np.isfinite(near_zero) | still_growing).any(axis=1)
        if infinite.any():
            name = system.model.infected[int(infinite.argmax())]
            raise ModelError(
                f"The equation of `{name}` has no finite slope where nobody is infected, so R0 is not defined. "
                "Look for a power below 1 of an infected compartment, or a division by zero."
            )


def _check_new_infections_not_negative(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> None:
    if system.has_net_new_infections:
        # A negative row is then harmless, unless that stage transmits.
        F = np.where(transmitting(F, V)[:, None], F, 0.0)
    if (F < -NEGATIVE_INFECTIONS * np.abs(F).max()).any():
        name = system.model.infected[int(F.min(axis=1).argmin())]
        raise ModelError(f"The new infections of `{name}` are negative. Check their sign, and the values.")


def _never_empties(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> ModelError:
    counted = np.flatnonzero(transmitting(F, V))
    without_exit = [k for k in counted if V[k, k] <= 0]
    names = [system.model.infected[k] for k in without_exit or counted]
    return ModelError(
        f"R0 is infinite: even without new infections, {listed(names)} never empties. Give the infected "
        "a way out, such as recovery or death, and check that `new_infections` has all of transmission."
    )


def _check_all_infected_named(system: AutonomousSystem, x: np.ndarray) -> None:
    """Refuse a state that the infected fill and that fills them in turn, as by relapse, but is not named infected."""
    feeds = system.one_sided_jacobian(x) > 0
    fed_by_infected = reachable(feeds, ~system.uninfected)
    feeds_infected = feeds[system.infected].any(axis=0)
    unnamed = system.state_names(system.uninfected & fed_by_infected & feeds_infected)
    if unnamed:
        raise ModelError(
            f"The infection passes through {listed(unnamed)} and comes back, so R0 depends on it. "
            "Name it in model.infected(...) too."
        )
