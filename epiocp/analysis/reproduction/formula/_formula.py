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
from ...autonomous._numerics import components
from ...autonomous._system import AutonomousSystem
from ...autonomous._wording import listed
from .._doubts import warn_of_doubts
from .._next_generation import NextGeneration, next_generation
from .._radius import transmitting
from ._algebra import MOST_COUPLED, MOST_INFECTED, no_formula, nonzero_pattern, simplified, with_decimals
from ._equilibrium import symbolic_disease_free_state

_AGREEMENT = 1e-7  # of R0: how far the formula's value may be from the number
_ZERO_R0 = 1e-30  # the same, in absolute terms, for an R0 of 0

# The form of a matrix is read from its values at two random sets of numbers.
_TRIAL_FACTORS = (0.5, 0.9)  # the range of the factor on each number
_TRIAL_FOR_ZERO = 0.1  # stands for a number that is 0
_SAME_ENTRY = 1e-12  # entries that differ by a smaller share are equal but for rounding


def symbolic_r0(system: AutonomousSystem) -> Any:
    """R0 as an expression of the parameters, and of the controls that the user gave no constant."""
    if len(system.infected) > MOST_INFECTED:
        raise no_formula(f"the model has more than {MOST_INFECTED} infected compartments")
    generation = next_generation(system)
    warn_of_doubts(generation)
    system.warn_of_omissions()
    generation, constant_controls = _with_controls_on(generation)

    values = _parameters_and_controls(generation.system)
    numbers = {sympy.Symbol(name): value for name, value in values.items()}
    rates, new_infections = _symbolic_rates(generation, values, constant_controls)
    disease_free_state = symbolic_disease_free_state(generation, rates, numbers)

    transitions = [gain - rates[k] for gain, k in zip(new_infections, system.infected, strict=True)]
    F = _jacobian(system, new_infections, disease_free_state)
    V = _jacobian(system, transitions, disease_free_state)
    K = _next_generation_matrix(F, V)
    r0 = with_decimals(_spectral_radius(K, numbers))

    if not np.isclose(complex(r0.xreplace(numbers)), generation.r0, rtol=_AGREEMENT, atol=_ZERO_R0):
        raise no_formula("the one derived does not give its numerical value")
    return r0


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
    converted = [expression.xreplace(constants) for expression in to_sympy(smooth)]
    return converted[: len(state)], converted[len(state) :]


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


def _jacobian(system: AutonomousSystem, rates: Sequence[Any], disease_free_state: dict[Any, Any]) -> Any:
    """The slopes of `rates` by the infected, at the disease-free state."""
    infected = [sympy.Symbol(name) for name in system.model.infected]
    nobody_infected = dict.fromkeys(infected, sympy.S.Zero)
    jacobian = sympy.zeros(len(rates), len(infected))
    for i, rate in enumerate(rates):
        present = rate.free_symbols
        for j, compartment in enumerate(infected):
            if compartment in present:
                jacobian[i, j] = rate.diff(compartment).xreplace(nobody_infected).xreplace(disease_free_state)
    if jacobian.has(sympy.nan, sympy.zoo):
        raise no_formula("a rate has no symbolic slope where nobody is infected")
    return jacobian


def _next_generation_matrix(F: Any, V: Any) -> Any:
    """F V⁻¹ among the compartments that receive new infections. Its other rows are 0."""
    counted = np.flatnonzero(transmitting(nonzero_pattern(F), nonzero_pattern(V))).tolist()
    F = F.extract(counted, counted)
    V = V.extract(counted, counted)
    receiving = np.flatnonzero(nonzero_pattern(F).any(axis=1)).tolist()
    every = range(len(counted))
    return F.extract(receiving, every) * _inverse(V).extract(every, receiving)


def _inverse(V: Any) -> Any:
    """V⁻¹, for one set of connected compartments at a time."""
    pattern = nonzero_pattern(V)
    if any(len(block) > MOST_COUPLED for block in components(pattern, connection="strong")):
        raise no_formula(f"the infected move back and forth among more than {MOST_COUPLED} compartments")
    inverse = sympy.zeros(len(pattern))
    for block in components(pattern, connection="weak"):
        block_inverse = V.extract(block, block).LUsolve(sympy.eye(len(block)))
        for (i, j), entry in block_inverse.todok().items():
            inverse[block[i], block[j]] = entry
    return inverse


def _spectral_radius(K: Any, numbers: dict[Any, float]) -> Any:
    """The largest of the radii of its irreducible blocks, such as separate strains."""
    blocks = components(nonzero_pattern(K), connection="strong")
    radii = {_irreducible_radius(K.extract(block, block), numbers) for block in blocks}
    radii.discard(sympy.S.Zero)
    if not radii:
        return sympy.S.Zero
    if len(radii) == 1:
        return radii.pop()
    return sympy.Max(*radii, evaluate=False)


def _irreducible_radius(K: Any, numbers: dict[Any, float]) -> Any:
    """The spectral radius of an irreducible non-negative matrix, in the cases where it has a closed form."""
    size = K.shape[0]
    if size == 1:
        return simplified(K[0, 0])
    random = np.random.default_rng(0)
    sample = _random_sample(K, numbers, random)
    if _has_rank_one(sample):  # as with proportionate mixing
        return simplified(K.trace())
    if size == 2:
        return _larger_eigenvalue(K)

    i, j = np.unravel_index(np.abs(sample).argmax(), sample.shape)
    second_sample = _random_sample(K, numbers, random)
    shape = sample / sample[i, j]
    if np.allclose(shape, second_sample / second_sample[i, j], rtol=_SAME_ENTRY, atol=0):
        # K is one factor times a matrix of numbers.
        coefficient, factor = simplified(K[int(i), int(j)]).as_coeff_Mul()
        return sympy.Float(float(coefficient) * np.abs(np.linalg.eigvals(shape)).max()) * factor

    is_cycle_of_hosts = (np.count_nonzero(sample, axis=0) == 1).all()
    if is_cycle_of_hosts:
        return simplified(sympy.prod(K.todok().values())) ** sympy.Rational(1, size)
    raise no_formula(f"it is the largest root of a polynomial of degree {size}")


def _random_sample(K: Any, numbers: dict[Any, float], random: np.random.Generator) -> np.ndarray:
    trial = {}
    for symbol, value in numbers.items():
        size = value or _TRIAL_FOR_ZERO
        trial[symbol] = sympy.Float(size * random.uniform(*_TRIAL_FACTORS))
    return np.array(K.xreplace(trial), dtype=float)


def _has_rank_one(matrix: np.ndarray) -> bool:
    corner = matrix[0, 0]
    outer = np.outer(matrix[:, 0], matrix[0])
    return corner != 0 and np.allclose(matrix * corner, outer, rtol=_SAME_ENTRY, atol=0)


def _larger_eigenvalue(K: Any) -> Any:
    """Of a 2 × 2 matrix."""
    cross_product = simplified(K[0, 1] * K[1, 0])
    if K.trace() == 0:
        return sympy.sqrt(cross_product)
    half_difference = simplified((K[0, 0] - K[1, 1]) / 2)
    return simplified(K.trace() / 2) + sympy.sqrt(half_difference**2 + cross_product)
