"""F(t) and V(t) along the periodic disease-free state: whether the method applies, and the blocks of the infected.

For that alone, each impulse is spread over the period as a rate, which keeps its signs and its pattern.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...._errors import ModelError
from ....modeling._functions import functions
from ....modeling.expressions._algebra import add_all
from ....simulation._piecewise import SAMPLES, midpoints, quadrature, sample_times
from ...autonomous._numerics import call_batch, components, in_any_row
from ...autonomous._system import TRACE, StateRates, drop_trace_slopes, with_positive_terms
from .._next_generation import with_given_states
from .._radius import next_generation_radius
from .._verdict import (
    LARGER_TRACE,
    check_finite_slopes,
    check_no_way_back,
    check_signs,
    check_without_growth,
    populated_state,
)
from ._period_map import problem_of
from ._system import PeriodicSystem


class InfectedBlock(NamedTuple):
    """Infected compartments that all lead to each other, and among which there is transmission."""

    members: list[int]  # by their places among the infected
    r0_of_means: float  # a guess of their R0


class _Slopes(NamedTuple):
    """Each has a row for each time."""

    rates: StateRates
    jacobian: np.ndarray
    F: np.ndarray
    V: np.ndarray


class Linearisation:
    def __init__(self, system: PeriodicSystem) -> None:
        self._frozen = system.frozen
        self._populated = populated_state(system.frozen)
        spread_rates = dict(system.rates)
        for impulse in system.impulses:
            for name, after in impulse.jumps.items():
                spread_rates[name] = spread_rates[name] + (after - system.model[name]) / system.period

        new_infections = list(system.new_infections.values())
        fn = functions(problem_of(system, spread_rates, other_expressions=add_all(new_infections)))
        term_sizes = fn.compile(with_positive_terms(list(spread_rates.values())))
        F = ca.jacobian(fn.compile(new_infections), fn.x)[:, self._frozen.infected.tolist()]
        outputs = [ca.densify(output) for output in (fn.f, term_sizes, ca.jacobian(fn.f, fn.x).T, F.T)]
        constants = fn.p[: len(system.constants)]
        self._function = ca.Function("periodic", [fn.t, fn.c, fn.x, constants], outputs)
        self._regime = fn.regime

    def blocks(self, theta: np.ndarray, edges: np.ndarray, states: np.ndarray) -> list[InfectedBlock]:
        """For one set of constants, unless R0 is not defined. `states` has the axes (segment, sample, state)."""
        frozen = self._frozen
        times = sample_times(edges).ravel()
        regimes = self._regime(np.repeat(midpoints(edges), SAMPLES))
        x = with_given_states(frozen, states.reshape(len(times), -1))
        slopes = self._slopes(times, regimes, frozen.with_trace(x, TRACE), theta)
        further_off = self._slopes(times, regimes, frozen.with_trace(x, LARGER_TRACE), theta)

        check_finite_slopes(frozen, _largest_entries(slopes), _largest_entries(further_off))
        filling = (slopes.rates.moving() & np.isfinite(slopes.rates.f)).any(axis=0) & ~frozen.uninfected
        if np.any(filling):
            raise ModelError(
                f"The model has no disease-free state: with nobody infected, `{frozen.state_names(filling)[0]}` still "
                "changes, so R0 is not defined. Turn off the flow or the impulse that feeds it. If it is fed by a "
                "compartment that is written as the total less the others, write that one out."
            )
        populated = self._slopes(times, regimes, np.tile(self._populated, (len(times), 1)), theta).jacobian
        check_no_way_back(frozen, _with_any_sign(slopes.jacobian), _with_any_sign(populated))
        check_signs(frozen, slopes.F, slopes.V)

        weights = np.outer(np.diff(edges), quadrature(SAMPLES)).ravel() / (edges[-1] - edges[0])
        F = np.tensordot(weights, slopes.F, axes=1)
        V = np.tensordot(weights, slopes.V, axes=1)
        blocks = []
        transmits = np.zeros(len(F), dtype=bool)
        for members in components(in_any_row(slopes.F) | in_any_row(slopes.V), connection="strong"):
            within = np.ix_(members, members)
            if F[within].any():
                blocks.append(InfectedBlock(members, next_generation_radius(F[within], V[within])))
                transmits[members] = True
        check_without_growth(frozen, np.where(transmits, 0.0, V))
        return blocks

    def _slopes(self, times: np.ndarray, regimes: np.ndarray, x: np.ndarray, theta: np.ndarray) -> _Slopes:
        infected = self._frozen.infected
        outputs = call_batch(self._function, times, regimes, x, np.tile(theta, (len(times), 1)))
        f, term_sizes, jacobian, F = map(drop_trace_slopes, outputs)
        return _Slopes(StateRates(f[:, 0], term_sizes[:, 0]), jacobian, F, F - jacobian[:, infected[:, None], infected])


def _largest_entries(slopes: _Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Of F and of V, over the period."""
    return np.abs(slopes.F).max(axis=0), np.abs(slopes.V).max(axis=0)


def _with_any_sign(jacobians: np.ndarray) -> np.ndarray:
    """One matrix for the period: an entry is negative if it ever is, or else positive if it ever is."""
    lowest = jacobians.min(axis=0)
    return np.where(lowest < 0, lowest, jacobians.max(axis=0))
