"""The verdict on R0: is it a threshold for the stability of the disease-free state?

By its definition, R0 is the factor by which transmission must be divided for the Jacobian's leading eigenvalue to be 0.
The radius of F V⁻¹ is that only if two things hold.

1. The infected can be followed by themselves: with none of them, no uninfected state acts on their equations in a way
   that leads back to it. The Jacobian is then block triangular, with F - V as one block.
2. The leading eigenvalue of F / r - V falls through 0 as r rises through R0.

Each refusal says what to write instead.
"""

from __future__ import annotations

import numpy as np

from ..._errors import ModelError
from ..autonomous._generic import generic_state
from ..autonomous._numerics import components, in_any_row, reachable
from ..autonomous._system import AutonomousSystem
from ..autonomous._wording import listed, listed_with
from ._radius import transmitting
from .disease_free._equilibrium import still_filling

# A slope is infinite at 0 if it is still growing between this level of the infected and `TRACE`.
LARGER_TRACE = 1e-90
_SLOPE_GROWTH = 1.001  # by more than this factor
_SLOPE_FLOOR = 1e-50  # and by more than this amount

_ROUNDING = 1e-12  # of a matrix's largest entry: a smaller entry, or real part of an eigenvalue, has no sign
NEAR_THRESHOLD = 1e-4  # of R0: so far to either side of it, the leading eigenvalue has a clear sign

Matrices = tuple[np.ndarray, np.ndarray]


def check_finite_slopes(system: AutonomousSystem, at_trace: Matrices, at_larger_trace: Matrices) -> None:
    """Each pair is F and V."""
    for near_zero, further_off in zip(at_trace, at_larger_trace, strict=True):
        still_growing = np.abs(near_zero) > _SLOPE_GROWTH * np.abs(further_off) + _SLOPE_FLOOR
        infinite = (~np.isfinite(near_zero) | still_growing).any(axis=1)
        if infinite.any():
            name = system.model.infected[int(infinite.argmax())]
            raise ModelError(
                f"The equation of `{name}` has no finite slope where nobody is infected, so R0 is not defined. "
                "Look for a power below 1 of an infected compartment, or a division by zero."
            )


def check_infection_stays_out(system: AutonomousSystem, x: np.ndarray) -> None:
    """The first condition, at the state `x` without infection."""
    rates = system.rates(x)
    filling = rates.moving() & np.isfinite(rates.f) & ~system.uninfected
    if filling.any():
        raise still_filling(system, int(filling.argmax()), x)
    check_no_way_back(system, system.one_sided_jacobian(x), system.one_sided_jacobian(populated_state(system)))


def populated_state(system: AutonomousSystem) -> np.ndarray:
    """One with something in every compartment but the infected."""
    return system.with_trace(generic_state(system))


def check_no_way_back(system: AutonomousSystem, at_rest: np.ndarray, populated: np.ndarray) -> None:
    """Refuse an uninfected state that the infected change, and that changes them in turn while there are none.

    The arguments are Jacobians. That at the `populated_state` decides, since at rest an empty compartment may hide a
    way back, and an empty group's 0 / 0 may feign one. That `at_rest` gives the plainer reason, so it comes first.
    """
    _check_block_triangular(system, np.where(populated != 0, at_rest, 0.0))
    _check_block_triangular(system, populated)


def _check_block_triangular(system: AutonomousSystem, jacobian: np.ndarray) -> None:
    acts_on = np.nan_to_num(jacobian) != 0
    changed_by_infected = system.uninfected & reachable(acts_on, ~system.uninfected)
    slopes = np.where(changed_by_infected, np.nan_to_num(jacobian[system.infected]), 0.0)
    if (slopes < 0).any():
        row = int((slopes < 0).any(axis=1).argmax())
        raise ModelError(
            f"Even with nobody infected, `{system.model.infected[row]}` gains as "
            f"{listed(system.state_names(slopes[row] < 0))} falls: the infection passes through a compartment that is "
            "written as the total less the others, as in R = 1 - S - I. The next-generation method needs that "
            "compartment, so write that one out, with an equation of its own, and name it in model.infected(...) too."
        )
    if slopes.any():
        raise ModelError(
            f"The infection passes through {listed(system.state_names(slopes.any(axis=0)))} and comes back, so R0 "
            "depends on it. Name it in model.infected(...) too."
        )


def check_threshold(system: AutonomousSystem, F: np.ndarray, V: np.ndarray, r0: float) -> None:
    """The second condition."""
    _check_not_negative(system, F[None], V[None])
    if np.isinf(r0):
        counted = np.flatnonzero(transmitting(F, V))
        without_exit = [k for k in counted if V[k, k] <= 0]
        raise never_empties([system.model.infected[k] for k in without_exit or counted])
    check_without_growth(system, V)
    if not is_threshold(F[None], V[None], np.array([r0]))[0]:
        raise _one_lowers_another(system, V[None])


def check_signs(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> None:
    """For stacks of matrices that change with time. Only a theorem then gives the second condition, by their signs."""
    _check_not_negative(system, F, V)
    if _lowers(F, V).any():
        raise _one_lowers_another(system, V)


def check_without_growth(system: AutonomousSystem, V: np.ndarray) -> None:
    growing = [system.model.infected[k] for k in np.flatnonzero(_growing(-V[None])[0])]
    if growing:
        raise ModelError(
            f"Even without new infections, {listed_with(growing, 'grows', 'grow')}, so R0 would "
            "not say whether the infection spreads. Count its transmission or growth too, in "
            "model.infected(..., new_infections={...})."
        )


def never_empties(names: list[str]) -> ModelError:
    return ModelError(
        f"R0 is infinite: even without new infections, {listed_with(names, 'never empties', 'never empty')}. Give the "
        "infected a way out, such as recovery or death, and check that `new_infections` has all of transmission."
    )


def _check_not_negative(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> None:
    negative = np.count_nonzero(negative_infections(system, F, V), axis=0)
    if negative.any():
        name = system.model.infected[int(negative.argmax())]
        raise ModelError(f"The new infections of `{name}` are negative. Check their sign, and the values.")


def _one_lowers_another(system: AutonomousSystem, V: np.ndarray) -> ModelError:
    infected = system.model.infected
    _, lowered, cause = np.unravel_index(_off_diagonal(V).argmax(), V.shape)
    return ModelError(
        "The next-generation method would not say whether the infection spreads: apart from new infections, "
        f"`{infected[lowered]}` falls as `{infected[cause]}` rises. Check that sign, and that `new_infections` has "
        "nothing but terms of the equations. If an infected compartment is written as a total less the others, write "
        "that one out."
    )


def negative_infections(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """By row of the stacks and infected compartment: whether its new infections are negative."""
    negative = (F < -_ROUNDING * _largest(F)[:, None, None]).any(axis=2)
    if system.has_net_new_infections:
        # That is then harmless, unless the stage transmits.
        negative &= transmitting(in_any_row(F), in_any_row(V))
    return negative


def is_threshold(F: np.ndarray, V: np.ndarray, r0: np.ndarray) -> np.ndarray:
    """By row of the stacks: whether the infected grow just when transmission is divided by less than `r0`."""
    holds = np.count_nonzero(_growing(-V), axis=1) == 0
    # Where no compartment lowers another, van den Driessche and Watmough's theorem does the rest.
    rows = np.flatnonzero(holds & _lowers(F, V).any(axis=(1, 2)))

    def grows_under(divisors: np.ndarray) -> np.ndarray:
        divisors = np.where(divisors > 0, divisors, 1.0)
        return np.count_nonzero(_growing(F[rows] / divisors[:, None, None] - V[rows]), axis=1) > 0

    own = r0[rows]
    crosses = grows_under((1 - NEAR_THRESHOLD) * own) & ~grows_under((1 + NEAR_THRESHOLD) * own)
    agrees_as_stated = grows_under(np.ones(len(rows))) == (own > 1)
    holds[rows] = (crosses | (own == 0)) & (agrees_as_stated | (np.abs(own - 1) < NEAR_THRESHOLD))
    return holds


def _lowers(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """By row of the stacks and entry: whether new infections are negative, or else one compartment lowers another."""
    sizes = _largest(F) + _largest(V)
    return np.minimum(F, -_off_diagonal(V)) < -_ROUNDING * sizes[:, None, None]


def _growing(jacobians: np.ndarray) -> np.ndarray:
    """By row of the stack and compartment: whether it is in a set that leads to each other, and grows."""
    growing = np.zeros(jacobians.shape[:2], dtype=bool)
    for block in components(in_any_row(jacobians), connection="strong"):
        within = jacobians[:, block][:, :, block]
        leading = np.linalg.eigvals(within).real.max(axis=1)
        growing[:, block] = (leading > _ROUNDING * _largest(within))[:, None]
    return growing


def _largest(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max(axis=(1, 2))


def _off_diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.where(np.eye(matrices.shape[-1], dtype=bool), 0.0, matrices)
