"""The disease-free equilibrium in closed form.

The equations of rest, with each conservation law in place of its pivot's, are put in block triangular order. SymPy
solves one block at a time, and of its roots the one that matches the numerical equilibrium is kept.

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
from ._algebra import MOST_COUPLED, no_formula, simplified

_ZERO_STATE = 1e-12  # of the largest state: a root may miss one that is 0 by this much
_TRIAL_FACTORS = (0.5, 0.9)  # the range of the random factor on each parameter, at which no two stay equal


def symbolic_disease_free_state(
    generation: NextGeneration, rates: list[Any], numbers: dict[Any, float]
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

    rates_of_shares = _rates_of_shares(system, equilibrium, x, rates)
    equations = _equations_of_rest(equilibrium, x, rates_of_shares, start)
    solution: dict[Any, Any] = {}
    for block in _blocks_in_order(equations, x, generation.splitting.needed_states):
        if len(block) > MOST_COUPLED:
            raise no_formula(f"its disease-free state couples {len(block)} compartments")
        block_equations = [equations[k].xreplace(solution) for k in block]
        root = _matching_root(block_equations, x, block, equilibrium.x, numbers)
        if root is None:
            raise no_formula(f"the disease-free {listed([system.states[k] for k in block])} has no closed form")
        solution |= {x[k]: simplified(root[x[k]]) for k in block}
    _warn_if_totals_drift(system, equilibrium, x, rates_of_shares, solution)
    return solution | given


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
    system: AutonomousSystem, equilibrium: DiseaseFreeEquilibrium, x: list[Any], rates: list[Any]
) -> dict[int, Any]:
    """f - r x for each active uninfected state, with nobody infected. The growth rate r is usually 0."""
    nobody_infected = {x[k]: 0 for k in system.infected}
    uninfected = np.flatnonzero(system.active_uninfected).tolist()
    result = {k: rates[k].xreplace(nobody_infected) for k in uninfected}
    contains = _contains(result, x)
    for coefficients in equilibrium.laws.coefficients:
        growth_rate = sympy.cancel(_weighted_sum(coefficients, result) / _weighted_sum(coefficients, x))
        if growth_rate != 0 and not growth_rate.has(*x):
            for k in np.flatnonzero(reachable(contains, coefficients != 0)).tolist():
                result[k] -= growth_rate * x[k]
    return result


def _warn_if_totals_drift(
    system: AutonomousSystem,
    equilibrium: DiseaseFreeEquilibrium,
    x: list[Any],
    rates: dict[int, Any],
    solution: dict[Any, Any],
) -> None:
    """Warn if, at other values of the parameters, the `solution` is not at rest in the equations that laws replaced."""
    generic = generic_system(system)
    factors = np.random.default_rng(0).uniform(*_TRIAL_FACTORS, len(generic.p))
    trial = dict(zip(map(sympy.Symbol, system.model.parameters), factors * generic.p, strict=False))
    trial |= dict(zip(map(sympy.Symbol, system.definition.controls), system.u, strict=True))
    levels = dict(zip(x, equilibrium.x, strict=True))
    levels |= {state: sympy.S(level.xreplace(trial)) for state, level in solution.items()}
    for pivot, coefficients in zip(equilibrium.laws.pivots, equilibrium.laws.coefficients, strict=True):
        if x[pivot] not in solution:
            continue
        terms = [complex(term.xreplace(levels | trial)) for term in sympy.Add.make_args(sympy.expand(rates[pivot]))]
        if abs(sum(terms)) > SAME_STATE * sum(map(abs, terms)):
            drift = sympy.expand(_weighted_sum(coefficients, rates))
            causes = sorted(symbol.name for symbol in drift.free_symbols.difference(x))
            warn(
                f"The formula takes the total of {listed(system.state_names(coefficients))} as constant, as it is at "
                f"the model's values of {listed(causes)}. It does not hold at values that let that total change."
            )


def _equations_of_rest(
    equilibrium: DiseaseFreeEquilibrium, x: list[Any], rates: dict[int, Any], start: list[Any]
) -> dict[int, Any]:
    """An expression that is 0 at rest, for each active uninfected state."""
    equations = dict(rates)
    changes = [state - first for state, first in zip(x, start, strict=True)]
    for pivot, coefficients in zip(equilibrium.laws.pivots, equilibrium.laws.coefficients, strict=True):
        equations[pivot] = _weighted_sum(coefficients, changes)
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


def _matching_root(
    equations: list[Any], x: list[Any], block: list[int], numerical_state: np.ndarray, numbers: dict[Any, float]
) -> dict[Any, Any] | None:
    """The root for the states `block` that has their numerical values, if SymPy finds it."""
    unknowns = [x[k] for k in block]
    try:
        roots = sympy.solve(equations, unknowns, dict=True, simplify=False, check=False)
    except NotImplementedError:
        return None
    # A root that leaves a state open evaluates to NaN, and so does not match.
    substitutions = dict.fromkeys(x, sympy.nan) | numbers
    negligible = _ZERO_STATE * np.abs(numerical_state).max()
    for root in roots:
        levels = [complex(root.get(unknown, sympy.nan).xreplace(substitutions)) for unknown in unknowns]
        if np.allclose(levels, numerical_state[block], rtol=SAME_STATE, atol=negligible):
            return root
    return None
