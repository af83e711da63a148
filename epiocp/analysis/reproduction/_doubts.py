"""Why an R0 may not be the one that the user means. Each doubt says what was done."""

from __future__ import annotations

import numpy as np

from ..._errors import warn
from ..autonomous._characteristic_roots import TooManyRoots
from ..autonomous._delay_system import DelaySystem
from ..autonomous._stability import neutral_level
from ..autonomous._wording import listed, listed_with
from ._next_generation import NextGeneration, with_given_states
from ._radius import next_generation_radius
from ._verdict import NEAR_THRESHOLD
from .disease_free._equilibrium import SAME_STATE, DiseaseFreeEquilibrium

_SAME_R0 = 1e-12  # values that differ by a smaller share are equal but for rounding
_MOST_SHOWN = 4  # states in one message


def warn_of_doubts(generation: NextGeneration) -> None:
    for doubt in doubts(generation):
        warn(doubt)


def doubts(generation: NextGeneration) -> list[str]:
    """A sentence or two for each reason."""
    reasons = [_disagrees_with_stability(generation)]
    equilibrium = generation.equilibrium
    if equilibrium is not None:
        reasons += [
            _does_not_settle(equilibrium),
            _may_settle_elsewhere(generation, equilibrium),
            _susceptibles_run_out(generation, equilibrium),
            _may_hold_the_recovered(generation, equilibrium),
            _at_changes_nothing(generation, equilibrium),
        ]
    return [reason for reason in reasons if reason is not None]


def _disagrees_with_stability(generation: NextGeneration) -> str | None:
    """F and V have no delays in them, so they can miss what a delay does to the growth of the infected."""
    system = generation.system
    if not isinstance(system, DelaySystem) or abs(generation.r0 - 1) < NEAR_THRESHOLD:
        return None
    try:
        spectrum = system.spectrum_of_infected(generation.x)
    except TooManyRoots:
        return None
    grows = (spectrum.real > neutral_level(spectrum)).any()
    if grows == (generation.r0 > 1):
        return None
    return (
        f"R0 is {generation.r0:.6g}, yet a few cases {'grow' if grows else 'die out'} under the model's delays. R0 "
        "takes each delayed value as the present one, and here does not say whether the infection spreads. "
        "See `stable` in ep.equilibria, or simulate."
    )


def _does_not_settle(equilibrium: DiseaseFreeEquilibrium) -> str | None:
    if not equilibrium.unstable:
        return None
    return (
        f"Without infection the model does not settle: {listed(equilibrium.unstable)} keeps cycling about its "
        "balance, or leaves it. R0 is taken at that balance, and may not say whether the infection spreads. "
        "Simulate a few cases, or choose a state with at={...}."
    )


def _may_settle_elsewhere(generation: NextGeneration, equilibrium: DiseaseFreeEquilibrium) -> str | None:
    if equilibrium.alternative is None:
        return None
    system = generation.system
    alternative = with_given_states(system, equilibrium.alternative)
    shown = _differing_states(generation, alternative, generation.x)
    if not shown:
        return None
    return (
        f"The disease-free state is in doubt. R0 is taken at {_levels(generation, generation.x, shown)}, where the "
        "model settles if the infected become susceptible; if they are taken away it settles at "
        f"{_levels(generation, alternative, shown)}. Choose one with at={{...}}."
    )


def _susceptibles_run_out(generation: NextGeneration, equilibrium: DiseaseFreeEquilibrium) -> str | None:
    depleted = _not_given(generation, equilibrium.depleted)
    if not depleted:
        return None
    at_rest = with_given_states(generation.system, equilibrium.x)
    shown = _differing_states(generation, generation.x, at_rest)
    F, V = generation.splitting.at(at_rest)
    r0_at_rest = next_generation_radius(F, V) if np.isfinite(F + V).all() else 0.0
    outcome = "nobody is left to infect"
    if r0_at_rest > _SAME_R0 * generation.r0:
        outcome = f"with {_levels(generation, at_rest, shown)}, it would be {r0_at_rest:.6g}"
    return (
        f"Even without infection {listed_with(depleted, 'empties', 'empty')} for good. R0 is taken before that, at "
        f"{_levels(generation, generation.x, shown)}, which is no state of rest. At rest, {outcome}. "
        "Choose another state with at={...}, or follow the decline with ep.effective_r."
    )


def _may_hold_the_recovered(generation: NextGeneration, equilibrium: DiseaseFreeEquilibrium) -> str | None:
    doubted = _not_given(generation, equilibrium.may_be_recovered)
    if not doubted:
        return None
    shown = [k for k in generation.splitting.needed_states if generation.x[k] != 0]
    return (
        f"The disease-free states form a continuum, and the model does not say whether the people in {listed(doubted)} "
        f"have been infected before. R0 is taken as if not, at {_levels(generation, generation.x, shown)}. "
        "Choose the state with at={...}."
    )


def _at_changes_nothing(generation: NextGeneration, equilibrium: DiseaseFreeEquilibrium) -> str | None:
    splitting = generation.splitting
    moved = _differing_states(generation, generation.x, equilibrium.r0_state)
    empty = [generation.system.states[k] for k in splitting.missing_states if generation.x[k] == 0]
    if not moved or not empty:
        return None
    F, V = splitting.at(equilibrium.r0_state)
    if not np.isclose(next_generation_radius(F, V), generation.r0, rtol=_SAME_R0, atol=0):
        return None
    return (
        f"`at` changes nothing: the rates go by shares of the population, and {listed(empty)} is still 0. "
        "Say in `at` where the other people are."
    )


def _differing_states(generation: NextGeneration, x: np.ndarray, reference: np.ndarray) -> list[int]:
    """Those on which R0 depends, and in which `x` is not `reference`."""
    same = np.isclose(x, reference, rtol=SAME_STATE, atol=0)
    return [k for k in generation.splitting.needed_states if not same[k]]


def _not_given(generation: NextGeneration, names: list[str]) -> list[str]:
    """Those of these states that the user's `at` leaves open."""
    system = generation.system
    return [name for name in names if system.states.index(name) not in system.given_states]


def _levels(generation: NextGeneration, x: np.ndarray, shown: list[int]) -> str:
    """The first few of the states `shown`, with their levels in `x`."""
    text = ", ".join(f"{generation.system.states[k]} = {x[k]:.6g}" for k in shown[:_MOST_SHOWN])
    return f"{text}, …" if len(shown) > _MOST_SHOWN else text
