"""The disease-free equilibrium in closed form.

The equations of rest, with each conservation law in place of its pivot's, are put in block triangular order. One
block at a time is solved, for the root that matches the numerical equilibrium (`_elimination.py`).

A total may be conserved at the model's values alone. Under births b N and deaths μ N with b = μ, the population would
otherwise grow at the rate r = b - μ, and its shares rest where f(x) = r x: those are then the equations. Any other such
total is taken as constant, with a warning if the formula depends on that.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from ...._errors import warn
from ....modeling._sympy import exact, to_sympy
from ....modeling.expressions._expression import Expr, as_expr
from ...autonomous._generic import generic_system
from ...autonomous._numerics import components, mask_of, reachable
from ...autonomous._system import AutonomousSystem
from ...autonomous._wording import listed
from .._next_generation import NextGeneration
from ..disease_free._equilibrium import SAME_STATE, DiseaseFreeEquilibrium
from ._algebra import check_size, no_formula
from ._brackets import Brackets
from ._elimination import Elimination, NoClosedForm, coefficients
from ._matrices import TooLarge

_ZERO_STATE = 1e-12  # of the largest state: a root may miss one that is 0 by this much
_TRIAL_FACTORS = (0.5, 0.9)  # the range of the random factor on each parameter, at which no two stay equal


def symbolic_disease_free_state(
    generation: NextGeneration, rates: list[Any], numbers: dict[Any, float], brackets: Brackets
) -> dict[Any, Any]:
    """The disease-free value of each state that R0 needs, by its symbol. `numbers` has each parameter and control."""
    system = generation.system
    equilibrium = generation.equilibrium
    x = [sympy.Symbol(name) for name in system.states]
    given = {x[k]: exact(value) for k, value in system.given_states.items()}
    if equilibrium is None:
        return given
    start = _start(system, equilibrium)
    if equilibrium.depleted:
        return dict(zip(x, start, strict=True)) | given

    try:
        rates_of_shares = _rates_of_shares(system, equilibrium, x, rates, brackets)
        equations = _equations_of_rest(equilibrium, x, rates_of_shares, start)
        solution = _solve(equations, x, equilibrium.x, generation.splitting.needed_states, numbers, brackets)
        _warn_if_totals_drift(system, equilibrium, x, rates_of_shares, solution, brackets)
    except TooLarge:
        raise no_formula("the equations of its disease-free state are too large to solve") from None
    return solution | given


def _solve(
    equations: dict[int, Any],
    x: list[Any],
    levels: np.ndarray,
    needed_states: list[int],
    numbers: dict[Any, float],
    brackets: Brackets,
) -> dict[Any, Any]:
    """The root that has the numerical `levels`, for the `needed_states` and those on which they depend."""
    negligible = _ZERO_STATE * np.abs(levels).max()
    levels = np.where(np.abs(levels) <= negligible, 0.0, levels)
    wanted = [k for block in _blocks_in_order(equations, x, needed_states) for k in block]
    empty = _staying_empty(equations, x, [k for k in wanted if levels[k] == 0])
    equations = {k: x[k] if x[k] in empty else equation.xreplace(empty) for k, equation in equations.items()}
    elimination = Elimination(brackets, numbers | dict(zip(x, levels.tolist(), strict=True)))
    solution = dict(empty)
    for block in _blocks_in_order(equations, x, needed_states):
        unknowns = [x[k] for k in block]
        if unknowns[0] in empty:
            continue
        refusal = no_formula(f"no closed form was found for the disease-free {listed(list(map(str, unknowns)))}")
        try:
            solution |= elimination.root([equations[k].xreplace(solution) for k in block], unknowns)
        except NoClosedForm:
            raise refusal from None
        root = [solution[unknown] for unknown in unknowns]
        check_size(max(map(brackets.size, root)))
        if not np.allclose(brackets.values(root, numbers), levels[block], rtol=SAME_STATE, atol=negligible):
            raise refusal
    return solution


def _staying_empty(equations: dict[int, Any], x: list[Any], states: list[int]) -> dict[Any, Any]:
    """A 0 for each of the empty `states` that nothing fills at any values of the parameters."""
    zeros = {x[k]: sympy.S.Zero for k in states}
    at_rest = [k for k in states if equations[k].xreplace(zeros) == 0]
    return zeros if at_rest == states else _staying_empty(equations, x, at_rest)


def _start(system: AutonomousSystem, equilibrium: DiseaseFreeEquilibrium) -> list[Any]:
    """The initial state with everybody susceptible, in terms of any parameters that it was stated with."""
    expressions = []
    for stated, level in zip(system.model.initial.values(), system.initial, strict=True):
        expressions.append(stated if isinstance(stated, Expr) else as_expr(level))
    initial = to_sympy(expressions)
    start = []
    for shares in equilibrium.to_susceptible:
        total = _weighted_sum(shares, initial)
        if total.is_number:
            # Shares such as 200 / 6e7 add up to 1 only to within rounding.
            total = exact(float(f"{float(total):.14g}"))
        start.append(total)
    return start


def _weighted_sum(weights: np.ndarray, terms: list[Any] | dict[int, Any]) -> Any:
    return sum((exact(float(weights[k])) * terms[k] for k in np.flatnonzero(weights).tolist()), sympy.S.Zero)


def _rates_of_shares(
    system: AutonomousSystem, equilibrium: DiseaseFreeEquilibrium, x: list[Any], rates: list[Any], brackets: Brackets
) -> dict[int, Any]:
    """f - r x for each active uninfected state, with nobody infected. The growth rate r is usually 0."""
    nobody_infected = {x[k]: 0 for k in system.infected}
    uninfected = np.flatnonzero(system.active_uninfected).tolist()
    result = {k: rates[k].xreplace(nobody_infected) for k in uninfected}
    contains = _contains(result, x)
    for weights in equilibrium.laws.coefficients:
        growth = coefficients(_weighted_sum(weights, result), x, brackets)
        members = np.flatnonzero(weights).tolist()
        if growth.keys() != {x[k] for k in members}:
            continue
        growth_rate, *others = (growth[x[k]] / exact(float(weights[k])) for k in members)
        if all(brackets.samples.cancel([other, -growth_rate]) for other in others):
            for k in np.flatnonzero(reachable(contains, weights != 0)).tolist():
                result[k] -= brackets.opened(growth_rate) * x[k]
    return result


def _warn_if_totals_drift(
    system: AutonomousSystem,
    equilibrium: DiseaseFreeEquilibrium,
    x: list[Any],
    rates: dict[int, Any],
    solution: dict[Any, Any],
    brackets: Brackets,
) -> None:
    """Warn if, at other values of the parameters, the `solution` is not at rest in the equations that laws replaced."""
    generic = generic_system(system)
    factors = np.random.default_rng(0).uniform(*_TRIAL_FACTORS, len(generic.p))
    trial = dict(zip(map(sympy.Symbol, system.model.parameters), factors * generic.p, strict=False))
    trial |= dict(zip(map(sympy.Symbol, system.definition.controls), system.u, strict=True))
    trial |= dict(zip(x, equilibrium.x, strict=True))
    for pivot, weights in zip(equilibrium.laws.pivots, equilibrium.laws.coefficients, strict=True):
        if x[pivot] not in solution:
            continue
        rate = coefficients(rates[pivot], x, brackets)
        terms = brackets.values([factor * monomial.xreplace(solution) for monomial, factor in rate.items()], trial)
        if abs(terms.sum()) > SAME_STATE * abs(terms).sum():
            drift = sympy.Tuple(*coefficients(_weighted_sum(weights, rates), x, brackets).values())
            causes = sorted(
                symbol.name for symbol in brackets.opened(drift, brackets.meanings.__contains__).free_symbols
            )
            warn(
                f"The formula takes the total of {listed(system.state_names(weights))} as constant, as it is at "
                f"the model's values of {listed(causes)}. It does not hold at values that let that total change."
            )


def _equations_of_rest(
    equilibrium: DiseaseFreeEquilibrium, x: list[Any], rates: dict[int, Any], start: list[Any]
) -> dict[int, Any]:
    """An expression that is 0 at rest, for each active uninfected state."""
    equations = dict(rates)
    changes = [state - first for state, first in zip(x, start, strict=True)]
    for pivot, weights in zip(equilibrium.laws.pivots, equilibrium.laws.coefficients, strict=True):
        equations[pivot] = _weighted_sum(weights, changes)
    return equations


def _contains(equations: dict[int, Any], x: list[Any]) -> np.ndarray:
    """Which states each equation has in it, with the axes (equation, state)."""
    contains = np.zeros((len(x), len(x)), dtype=bool)
    for k, equation in equations.items():
        present = equation.free_symbols
        contains[k] = [symbol in present for symbol in x]
    return contains


def _blocks_in_order(equations: dict[int, Any], x: list[Any], needed_states: list[int]) -> list[list[int]]:
    """The sets of coupled states that must be solved for the `needed_states`, each after those on which it depends."""
    contains = _contains(equations, x)

    def with_dependencies(states: list[int]) -> np.ndarray:
        return reachable(contains.T, mask_of(states, len(x)))

    wanted = with_dependencies(needed_states)
    blocks = [block for block in components(contains, connection="strong") if wanted[block[0]]]
    return sorted(blocks, key=lambda block: np.count_nonzero(with_dependencies(block)))
