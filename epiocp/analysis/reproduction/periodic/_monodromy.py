"""The factor m = 1 / R0 on transmission at which the monodromy matrix of y' = (m F(t) - V(t)) y has the radius 1.

In one period the infected may rise and fall by hundreds of e-folds. So each column of that matrix is integrated as its
shares z and its logarithmic size g, with A = m F - V:

    z' = A z - g' z,    g' = Σ(A z) / Σ z,    y = exp(g) z.

The logarithm of the radius rises with m, and nearly in a line: exactly so for a single compartment. Its root is found
by the secant method, within a bracket. Each lane has one column, of one block, for one set of constants.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._interrupts import check_interrupt
from ....modeling.expressions._algebra import add_all
from ....modeling.expressions._expression import Expr
from ....modeling.models._model_data import internal_symbol
from ....sensitivity._variational import directional_derivatives
from ...autonomous._numerics import spectral_radius
from ...autonomous._system import TRACE
from ._linearisation import InfectedBlock
from ._orbit import OrbitFinder
from ._period_map import over_one_period, problem_of
from ._repeating import Window
from ._system import PeriodicSystem, at_levels

_FACTOR = "the factor on transmission"
_SIZE = "the logarithm of the infected"
_FIRST_SIZE = 1.0  # the simulator's error is relative, which would ask too much of a logarithm that starts at 0
_LEAST_TOTAL = 1e-300  # of the shares, which an impulse that clears the infection leaves at 0


@dataclass(frozen=True)
class SecantSettings:
    steps: int = 60  # the most
    first_step: float = 1.05  # as a factor, like the next two
    longest_step: float = 8
    farthest: float = 1e9  # from the guess: beyond it, R0 is 0 or infinite
    converged: float = 1e-7  # the last step, as a share of m. The error that it leaves is far smaller.


SETTINGS = SecantSettings()


class BlockTask(NamedTuple):
    """One block, for one set of constants."""

    theta: np.ndarray
    x: np.ndarray  # the periodic disease-free state, at the start of the period
    block: InfectedBlock


class Monodromy:
    def __init__(self, system: PeriodicSystem, finder: OrbitFinder) -> None:
        frozen = system.frozen
        infected = system.model.infected
        shares = {name: internal_symbol(f"the share of {name}", "state") for name in infected}
        in_block = {name: internal_symbol(f"whether {name} is followed", "parameter") for name in infected}
        levels = dict.fromkeys(infected, TRACE) | {frozen.states[k]: level for k, level in frozen.given_states.items()}

        def linearised(by_state: dict[str, Expr]) -> dict[str, Expr]:
            names = [name for name in infected if name in by_state]
            slopes = at_levels(directional_derivatives([by_state[name] for name in names], shares), levels)
            return {name: in_block[name] * slope for name, slope in zip(names, slopes, strict=True)}

        def by_share(by_state: dict[str, Expr]) -> dict[str, Expr]:
            return {shares[name].data.name: expression for name, expression in by_state.items()}

        extra_transmission = internal_symbol(_FACTOR, "parameter") - 1
        changes = linearised(
            {name: system.rates[name] + extra_transmission * system.new_infections[name] for name in infected}
        )
        growth = add_all(changes.values()) / (add_all(shares.values()) + _LEAST_TOTAL)
        share_rates = by_share({name: changes[name] - growth * shares[name] for name in infected})
        jumps = [
            uninfected | by_share(linearised(impulse.jumps))
            for uninfected, impulse in zip(finder.jumps, system.impulses, strict=True)
        ]
        self._infected_count = len(infected)
        self._problem = problem_of(
            system,
            finder.rates | share_rates | {_SIZE: growth},
            jumps,
            compartments=[*system.model.compartments, *share_rates],
            more_constants=[*(symbol.data.name for symbol in in_block.values()), _FACTOR],
        )

    def r0(self, window: Window, tasks: Sequence[BlockTask]) -> np.ndarray:
        """For each task. It is NaN where the infected could not be followed."""
        guesses = np.array([task.block.r0_of_means for task in tasks])
        guesses[~np.isfinite(guesses) | (guesses == 0)] = 1

        def growth(chosen: np.ndarray, factors: np.ndarray) -> np.ndarray:
            return self._logarithms_of_radii(window, [tasks[k] for k in chosen], factors)

        with np.errstate(divide="ignore"):
            return 1 / _rising_roots(growth, 1 / guesses)

    def _logarithms_of_radii(self, window: Window, tasks: Sequence[BlockTask], factors: np.ndarray) -> np.ndarray:
        constants = []
        initial = []
        identity = np.eye(self._infected_count)
        for task, factor in zip(tasks, factors, strict=True):
            columns = identity[task.block.members]
            constants += [np.concatenate([task.theta, columns.sum(axis=0), [factor]])] * len(columns)
            initial += [np.concatenate([task.x, column, [_FIRST_SIZE]]) for column in columns]
        final = over_one_period(self._problem, window, np.array(constants), np.array(initial)).final

        logarithms = np.full(len(tasks), np.nan)
        ends = np.cumsum([len(task.block.members) for task in tasks])
        for k, (task, lanes) in enumerate(zip(tasks, np.split(final, ends[:-1]), strict=True)):
            shares = lanes[:, len(task.x) : -1][:, task.block.members]
            sizes = lanes[:, -1] - _FIRST_SIZE
            if np.isfinite(lanes).all():
                with np.errstate(divide="ignore"):
                    logarithms[k] = sizes.max() + np.log(spectral_radius(shares.T * np.exp(sizes - sizes.max())))
        return logarithms


def _rising_roots(function: Callable[[np.ndarray, np.ndarray], np.ndarray], guesses: np.ndarray) -> np.ndarray:
    """The positive root of each of many rising functions, which `function(which, points)` evaluates together.

    It is 0 for one that stays positive, infinite for one that stays negative, and NaN for one that has no value.
    """
    roots = np.full(len(guesses), np.nan)
    which = np.arange(len(guesses))
    points = guesses.copy()
    below = np.zeros(len(guesses))
    above = np.full(len(guesses), np.inf)
    earlier = np.full((2, len(guesses)), np.nan)  # the last point, and its value
    for count in range(SETTINGS.steps):
        if not len(which):
            break
        check_interrupt()
        point = points[which]
        value = function(which, point)
        too_high = value > 0
        above[which[too_high]] = point[too_high]
        below[which[~too_high]] = point[~too_high]

        with np.errstate(all="ignore"):
            secant = point - value * (point - earlier[0, which]) / (value - earlier[1, which])
            middle = np.sqrt(below[which] * above[which])
        earlier[:, which] = [point, value]
        has_bracket = (below[which] > 0) & np.isfinite(above[which])
        reach = SETTINGS.longest_step if count else SETTINGS.first_step
        fallback = np.where(has_bracket, middle, np.where(too_high, point / reach, point * reach))
        following = np.where((below[which] <= secant) & (secant <= above[which]), secant, fallback)
        following = np.clip(following, point / reach, point * reach)
        points[which] = following

        converged = np.abs(following - point) < SETTINGS.converged * point
        stays_positive = following < guesses[which] / SETTINGS.farthest
        stays_negative = (following > guesses[which] * SETTINGS.farthest) | np.isneginf(value)
        outcomes = [np.isnan(value), stays_negative, stays_positive, converged]
        roots[which] = np.select(outcomes, [np.nan, np.inf, 0.0, following], default=np.nan)
        which = which[~np.any(outcomes, axis=0)]
    return roots
