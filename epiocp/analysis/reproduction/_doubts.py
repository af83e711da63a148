"""Why the state at which R0 was taken may not be the one that the user means."""

from __future__ import annotations

import numpy as np

from ..._errors import warn
from ..autonomous._wording import listed
from ._next_generation import NextGeneration, next_generation_radius, with_given_states
from .disease_free._equilibrium import SAME_STATE, DiseaseFreeEquilibrium

_SAME_R0 = 1e-12  # values that differ by a smaller share are equal but for rounding
_MOST_SHOWN = 4  # states in one message


def warn_of_doubts(generation: NextGeneration) -> None:
    for doubt in doubts(generation):
        warn(doubt)


def doubts(generation: NextGeneration) -> list[str]:
    """A sentence or two for each reason."""
    equilibrium = generation.equilibrium
    if equilibrium is None:
        return []
    reasons = [
        _does_not_settle(equilibrium),
        _may_settle_elsewhere(generation, equilibrium),
        _susceptibles_run_out(generation, equilibrium),
        _at_changes_nothing(generation, equilibrium),
    ]
    return [reason for reason in reasons if reason is not None]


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
    shown = _differing_states(generation, alternative, generation.x)[:_MOST_SHOWN]
    if not shown:
        return None

    def describe(x: np.ndarray) -> str:
        return ", ".join(f"{system.states[k]} = {x[k]:.6g}" for k in shown)

    return (
        f"The disease-free state is in doubt. R0 is taken at {describe(generation.x)}, where the model settles if the "
        f"infected become susceptible; if they are taken away it settles at {describe(alternative)}. "
        "Choose one with at={...}."
    )


def _susceptibles_run_out(generation: NextGeneration, equilibrium: DiseaseFreeEquilibrium) -> str | None:
    system = generation.system
    depleted = [name for name in equilibrium.depleted if system.states.index(name) not in system.given_states]
    if not depleted:
        return None
    return (
        f"Even without infection {listed(depleted)} empties for good, and at rest nobody is left there to "
        "infect. R0 is taken before that, with everybody susceptible. Choose another state with at={...}, "
        "or follow the decline with ep.effective_r."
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
