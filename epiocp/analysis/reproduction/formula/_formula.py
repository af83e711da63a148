"""R0 in closed form: the steps of `next_generation`, in SymPy.

The numerical analysis comes first. It says which root is the disease-free equilibrium, and which side of each minimum
or maximum applies there. SymPy then does the algebra, and the formula is checked against the number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from ...._errors import ModelError, warn
from ....modeling._sympy import exact, to_sympy
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import KINKS, Expr
from ....modeling.expressions._graph import fold, symbols
from ...autonomous._generic import generic_controls
from ...autonomous._system import AutonomousSystem
from ...autonomous._wording import listed
from .._doubts import warn_of_doubts
from .._next_generation import NextGeneration, next_generation
from ._algebra import MOST_INFECTED, check_size, no_formula
from ._brackets import Brackets
from ._characteristic import Unsolved
from ._equilibrium import symbolic_disease_free_state
from ._jacobian import jacobian
from ._perron import perron_roots
from ._printing import largest_of
from ._routes import next_generation_matrix
from ._samples import Samples, simplest

_AGREEMENT = 1e-7  # of R0: how far the formula's value may be from the number
_ZERO_R0 = 1e-30  # the same, in absolute terms, for an R0 of 0


def symbolic_r0(system: AutonomousSystem) -> Any:
    """R0 as an expression of the parameters, and of the controls that the user gave no constant."""
    if len(system.infected) > MOST_INFECTED:
        raise no_formula(f"the model has more than {MOST_INFECTED} infected compartments")
    controls_off = next_generation(system)
    warn_of_doubts(controls_off)
    system.warn_of_omissions()
    generation, constant_controls = _with_controls_on(controls_off)

    values = _parameters_and_controls(generation.system)
    numbers = {sympy.Symbol(name): value for name, value in values.items()}
    rates, new_infections = _symbolic_rates(generation, values, constant_controls)
    brackets = Brackets(Samples(numbers))
    disease_free_state = symbolic_disease_free_state(generation, rates, numbers, brackets)

    transitions = [gain - rates[k] for gain, k in zip(new_infections, system.infected, strict=True)]
    infected = [sympy.Symbol(name) for name in system.model.infected]
    # V comes first, so that each exit rate is kept in the form in which the user wrote it.
    V = jacobian(transitions, infected, disease_free_state, brackets)
    F = jacobian(new_infections, infected, disease_free_state, brackets)
    K = next_generation_matrix(F, V, brackets)
    try:
        roots = perron_roots(K, brackets)
    except Unsolved as error:
        raise _unsolved(error) from None
    check_size(sum(map(brackets.size, roots)))
    r0 = largest_of(roots, brackets)

    if not _gives_r0(r0, generation, brackets):
        raise no_formula("the one derived does not give its numerical value")
    if not _gives_r0(r0, controls_off, brackets):
        turned_on = [name for name in system.definition.controls if name not in constant_controls]
        warn(
            f"The formula is derived with {listed(turned_on)} on. With no control on it does not give R0, which is "
            f"then {controls_off.r0:.4g}. For that formula, give each control its value, as in "
            f"{turned_on[0]}={_parameters_and_controls(system)[turned_on[0]]:g}."
        )
    return r0


def _gives_r0(formula: Any, generation: NextGeneration, brackets: Brackets) -> bool:
    numbers = {sympy.Symbol(name): value for name, value in _parameters_and_controls(generation.system).items()}
    roots = formula.args if isinstance(formula, sympy.Max) else [formula]  # a maximum refuses NaN
    largest = brackets.values(roots, numbers).max()
    return bool(np.isclose(largest, generation.r0, rtol=_AGREEMENT, atol=_ZERO_R0))


def _with_controls_on(generation: NextGeneration) -> tuple[NextGeneration, set[str]]:
    """The analysis with the controls on that are to be symbols, and the names of those that stay constants.

    A control stays off if R0 is not defined while it is on.
    """
    system = generation.system
    names = system.definition.controls
    off = system.u
    on = generic_controls(system)
    symbolic = [j for j, name in enumerate(names) if name not in system.given_controls and on[j] != off[j]]
    if not symbolic:
        return generation, set(names)

    all_on = _try_controls(system, symbolic, on)
    if all_on is not None:
        generation = all_on
    else:
        for j in symbolic:
            generation = _try_controls(generation.system, [j], on) or generation

    unchanged = generation.system.u == off
    left_off = [names[j] for j in symbolic if unchanged[j]]
    if left_off:
        warn(f"R0 is not defined while {listed(left_off)} is on, so the formula has it off.")
    return generation, {names[j] for j in np.flatnonzero(unchanged)}


def _try_controls(system: AutonomousSystem, chosen: list[int], levels: np.ndarray) -> NextGeneration | None:
    """The analysis with the `chosen` controls at their `levels`, if R0 is defined there."""
    u = system.u.copy()
    u[chosen] = levels[chosen]
    try:
        return next_generation(system.with_controls(u))
    except ModelError:
        return None


def _parameters_and_controls(system: AutonomousSystem) -> dict[str, float]:
    parameters = dict(zip(system.model.parameters, system.p.tolist(), strict=False))  # the initial values follow in p
    controls = dict(zip(system.definition.controls, system.u.tolist(), strict=True))
    return parameters | controls


def _symbolic_rates(
    generation: NextGeneration, values: dict[str, float], constant_controls: set[str]
) -> tuple[list[Any], list[Any]]:
    """The rate of each state, and the new infections of each infected one, as they are near the disease-free state."""
    system = generation.system
    state = dict(zip(system.states, system.with_trace(generation.x), strict=True))
    smooth = _without_kinks([*system.equations, *system.new_infections], values | state)
    constants = {sympy.Symbol(name): exact(values[name]) for name in constant_controls}
    converted = [_without_rounding(expression.xreplace(constants)) for expression in to_sympy(smooth)]
    return converted[: len(state)], converted[len(state) :]


def _without_rounding(expression: Any) -> Any:
    """With the fractions that its numbers stand for, so that births of 1000 * mu over deaths of mu make 1000."""
    simple = {number: simplest(number) for number in expression.atoms(sympy.Rational)}
    return expression.xreplace({number: other for number, other in simple.items() if other != number})


def _without_kinks(expressions: Sequence[Expr], values: Mapping[str, float]) -> list[Expr]:
    """Each minimum, maximum and absolute value of the states replaced by the side that applies at `values`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        if node.op not in KINKS or all(symbol.kind != "state" for symbol in symbols(args)):
            return Expr(node.op, tuple(args), node.data)
        sides = [args[0], -args[0]] if node.op == "absolute" else args
        levels = evaluate(sides, values)
        chosen = np.argmin(levels) if node.op == "minimum" else np.argmax(levels)
        return sides[int(chosen)]

    return fold(expressions, visit)


def _unsolved(error: Unsolved) -> ModelError:
    obstacle = "cannot be factored further" if error.is_irreducible else "is too large to factor"
    return no_formula(
        f"it is the largest root of a polynomial of degree {error.degree}, which divides the characteristic "
        f"polynomial of the next-generation matrix and {obstacle}. The degree is lower if groups share their "
        "parameters, or mix in proportion to their activity"
    )
