"""The ways in which people move between the states of a system: by infection, and by transfers.

Flows state their transfers. Those of plain equations are inferred from the signs and sizes of slopes at a generic
point. A matrix of moves has the axes (to, from).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....modeling._functions import Functions, call, stack
from ....modeling.expressions._expression import Expr
from ....modeling.expressions._graph import fold
from ...autonomous._generic import generic_state, generic_system
from ...autonomous._numerics import components, mask_of
from ...autonomous._system import TRACE, TRACE_SLOPE, AutonomousSystem, StateRates

_LEAST_TRANSFER = 1e-9  # of a state's own rate of loss: a smaller gain from it is rounding
_BALANCE_SLACK = 1 + 1e-6  # one rate may exceed another that it equals by this factor, for rounding
_TRIALS = 100  # random sets of controls and parameters, at all of which a transfer must balance
_TRIAL_DECADES = 3  # by up to which they are made smaller
_MOST_TALLIES = 6  # of one population, of which every choice is tried against a total


class _ContactSlopes(NamedTuple):
    """With the axes (state that changes, state that it changes with)."""

    of_infections: np.ndarray  # where positive, a force of infection
    of_rates: np.ndarray


class MoveGraph:
    """`moves` has both the `infections` and the `transfers`."""

    def __init__(self, system: AutonomousSystem) -> None:
        self._system = system
        self._generic = generic_system(system)
        self._x = generic_state(system)
        self._jacobian = self._generic.linearise(self._x).jacobian
        self.is_infected = ~system.uninfected

        model = system.model
        other_rates = ca.SX(system.fn.f)
        if model.new_infections is not None or not model.equations:
            new_infections = system.new_infections
            other_rates[system.infected.tolist()] -= system.fn.compile(new_infections)
        else:
            # Equilibria need no new infections to be named, so the whole rates of the infected stand in.
            new_infections = [system.equations[k] for k in system.infected]

        compartments = system.definition.nonnegative
        holds_people = compartments if compartments.any() else np.ones_like(compartments)
        by_contact = self._slopes_by_contact(new_infections)
        # A total that is a state of its own, as in β (N - I) I, raises the new infections but loses nobody to them.
        loses_by_contact = holds_people & (by_contact.of_rates.diagonal() < 0)
        forces = np.where(loses_by_contact & system.uninfected, np.maximum(by_contact.of_infections, 0), 0.0)
        self.infections = forces > 0
        self.can_be_infected = forces.sum(axis=0) > 0
        # Those that are taken off a total, where the susceptibles are written as that total less the others.
        self.lowers_infection = system.uninfected & (by_contact.of_infections.min(axis=0) < 0)

        transfers = self._stated_transfers()
        if model.equations:
            transfers |= self._inferred_transfers(other_rates, exposed=loses_by_contact & system.uninfected)
            # The co-infected come from other infected compartments, but by contact alone.
            only_by_contact = self.is_infected & ~(transfers | self.infections).any(axis=1)
            transfers |= (by_contact.of_rates > 0) & only_by_contact[:, None] & loses_by_contact & self.is_infected
        self.transfers = transfers & holds_people[:, None]
        self.moves = self.transfers | (self.infections & holds_people[:, None])

        self.same_population = np.zeros_like(self.moves)
        for population in components(self.moves, connection="weak"):
            self.same_population[np.ix_(population, population)] = True
        susceptibility = forces.sum(axis=0)
        self.as_susceptible = self.same_population & (_BALANCE_SLACK * susceptibility[:, None] >= susceptibility)

    def moves_from(self, occupied: np.ndarray) -> np.ndarray:
        """The moves out of the states `occupied` that go on while everything else is empty.

        What a predator eats has not moved to it: a compartment that gains nothing while it is empty is a species of
        its own.
        """
        jacobian = self._generic.linearise(np.where(occupied, self._x, 0.0)).jacobian
        stops_while_empty = (jacobian == 0) & (self._jacobian != 0) & self._system.uninfected[:, None]
        return self.moves & occupied & ~stops_while_empty

    def _slopes_by_contact(self, new_infections: list[Expr]) -> _ContactSlopes:
        """What a few infected add to the slopes per head, at the generic point."""
        system = self._system
        generic = self._generic
        per_head = _slopes_per_head(system.fn, [*new_infections, *system.equations], system.states)
        slopes = system.compile([per_head.T])
        (with_infected,) = call(slopes, self._x, generic.u, generic.p)
        (without_infected,) = call(slopes, system.with_trace(self._x), generic.u, generic.p)
        # What feeds the infected even when there are none, as relapse does, is not catching the infection.
        added = np.nan_to_num(with_infected - without_infected)
        gains, of_rates = np.split(added, [len(new_infections)])
        # The infected also dilute a slope that is there without them, by their part in a denominator.
        gains[gains * with_infected[: len(gains)] < 0] = 0
        of_infections = np.zeros_like(of_rates)
        of_infections[system.infected] = gains
        return _ContactSlopes(of_infections, of_rates)

    def _stated_transfers(self) -> np.ndarray:
        states = self._system.states
        index = {name: k for k, name in enumerate(states)}
        moves = np.zeros((len(states), len(states)), dtype=bool)
        for flow in self._system.model.flows:
            if flow.source is not None and flow.target is not None:
                moves[index[flow.target], index[flow.source]] = True
        return moves

    def _inferred_transfers(self, rates: Any, exposed: np.ndarray) -> np.ndarray:
        """The transfers into or out of the states that have equations.

        A gain of k from j is one if k never gains more than j loses, whatever the parameters. Shedding into a
        reservoir fails that. The states that are `exposed` lose people to infection.
        """
        system = self._system
        slopes = system.compile([ca.jacobian(rates, system.fn.x).T])
        without_infected = system.with_trace(self._x)
        # Those who recover into an exposed compartment show only while it loses nobody.
        without_exposed = np.where(exposed, TRACE, self._x)

        def gains_at(u: np.ndarray, p: np.ndarray) -> np.ndarray:
            (from_infected,) = call(slopes, without_exposed, u, p)
            (from_others,) = call(slopes, without_infected, u, p)
            return np.nan_to_num(np.where(self.is_infected, from_infected, from_others))

        u = self._generic.u
        p = self._generic.p
        gains = gains_at(u, p)
        losses = -np.diag(gains)
        transfers = gains > TRACE_SLOPE + _LEAST_TRANSFER * np.abs(losses)
        np.fill_diagonal(transfers, val=False)

        random = np.random.default_rng(0)
        for _ in range(_TRIALS):
            trial_u = u * 10 ** random.uniform(-_TRIAL_DECADES, 0, len(u))
            trial_p = p * 10 ** random.uniform(-_TRIAL_DECADES, 0, len(p))
            trial_gains = gains_at(trial_u, trial_p)
            transfers &= ~(trial_gains > -np.diag(trial_gains) * _BALANCE_SLACK)

        transfers[_counters(np.where(transfers, gains, 0.0), losses, system.active)] = False
        has_equation = np.isin(system.states, list(system.model.equations))
        return transfers & (has_equation[:, None] | has_equation)

    def outside_totals(self, totals: np.ndarray) -> np.ndarray:
        """The tallies that one of the states `totals` leaves out of its population, as N = S + I + R does the dead."""
        active = self._system.active
        outside = np.zeros_like(active)
        for population in np.unique(self.same_population[self.is_infected], axis=0):
            tallies = np.flatnonzero(population & ~active)[:_MOST_TALLIES].tolist()
            choices = [list(chosen) for count in range(len(tallies) + 1) for chosen in combinations(tallies, count)]
            unexplained = totals.copy()
            for left_out in choices:
                matching = self._stay_sums(unexplained, population & ~mask_of(left_out, len(active)))
                outside[left_out] |= matching.any()
                unexplained &= ~matching
        return outside

    def _stay_sums(self, totals: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Those of `totals` that stay the sum of `members`, if they start so."""
        f, term_sizes = self._generic.rates(np.where(totals, self._x[members].sum(), self._x))
        differences = StateRates(f - f[members].sum(), term_sizes + term_sizes[members].sum())
        return totals & ~differences.moving()


def _counters(gains: np.ndarray, losses: np.ndarray, active: np.ndarray) -> list[int]:
    """The tallies that count people a second time: with them, more would be gained from some state than it loses.

    The largest have the first claim, so a share of the recovered that is reported does not displace the recovered.
    """
    unclaimed = _BALANCE_SLACK * losses - gains[active].sum(axis=0)
    counters = []
    for k in sorted(np.flatnonzero(~active).tolist(), key=lambda k: -gains[k].sum()):
        if (gains[k] > np.maximum(unclaimed, 0)).any():
            counters.append(k)
        else:
            unclaimed = unclaimed - gains[k]
    return counters


class _Share(NamedTuple):
    """One node of a rate, as two CasADi expressions."""

    value: Any  # with its denominators in terms of the held states
    held: Any  # wholly in terms of them


def _slopes_per_head(fn: Functions, rates: Sequence[Expr], states: list[str]) -> Any:
    """∂rates/∂x with the denominators held, so that β S I / N has the slope β I / N by S, however N is written."""
    held_states = ca.SX.sym("held", len(states))
    held_by_name = dict(zip(states, ca.vertsplit(held_states), strict=True))

    def visit(node: Expr, args: list[_Share]) -> _Share:
        if node.op == "symbol" and node.data.name in held_by_name:
            return _Share(fn.translate(node, []), held_by_name[node.data.name])
        held = fn.translate(node, [arg.held for arg in args])
        if node.op == "divide":
            numerator, denominator = args
            return _Share(numerator.value / denominator.held, held)
        return _Share(fn.translate(node, [arg.value for arg in args]), held)

    values = stack([share.value for share in fold(rates, visit)])
    return ca.substitute(ca.jacobian(values, fn.x), held_states, fn.x)
