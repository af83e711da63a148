"""R0 in closed form. The numerical analysis says which root and which branch; SymPy does the algebra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from ..._errors import ModelError, warn
from ...modeling._evaluate import evaluate
from ...modeling._expression import KINKS, Expr, as_expr
from ...modeling._graph import fold, symbols
from ...modeling._sympy import exact, to_sympy
from ..autonomous._system import TRACE, Frozen, listed
from ._next_generation import Generation, downstream

# Beyond these, SymPy takes minutes over a formula that nobody could read.
_MOST_INFECTED = 64
_MOST_COUPLED = 5
_MOST_OPERATIONS = 600


def _no_formula(reason: str) -> ModelError:
    return ModelError(f"R0 has no usable formula: {reason}. ep.r0 and ep.sensitivity_indices give its numbers.")


def _with_controls_on(system: Frozen) -> Generation:
    """The analysis with the open controls on, except those that leave R0 undefined, which become held."""
    generation = Generation(system)
    off = system.u.copy()
    on = system.typical_controls()
    names = system.definition.controls
    open_ = [j for j, name in enumerate(names) if name not in system.held and on[j] != off[j]]

    def attempt(chosen: Sequence[int]) -> Generation | None:
        before = system.u.copy()
        system.u[chosen] = on[chosen]
        try:
            return Generation(system)
        except ModelError:
            system.u = before
            return None

    if open_ and (everything := attempt(open_)):
        generation = everything
    else:
        for j in open_:
            generation = attempt([j]) or generation
    left_off = [names[j] for j in open_ if system.u[j] == off[j]]
    if left_off:
        warn(f"R0 is not defined while {listed(left_off)} is on, so the formula has it off.")
    system.held |= {name for j, name in enumerate(names) if system.u[j] == off[j]}
    return generation


def _branches(roots: Sequence[Expr], values: Mapping[str, float]) -> list[Expr]:
    """Each minimum, maximum and absolute value of the states as the branch that applies at `values`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in KINKS or all(symbol.kind != "state" for symbol in symbols(args)):
            return Expr(node.op, tuple(args), node.data) if args else node
        sides = [args[0], -args[0]] if node.op == "absolute" else args
        levels = evaluate(sides, values)
        return sides[int(np.argmin(levels) if node.op == "minimum" else np.argmax(levels))]

    return fold(roots, visit)


def _tidy(expr: Any) -> Any:
    """The shortest of a few forms, with 1 - u where SymPy would write -(u - 1)."""
    if sympy.count_ops(expr) > _MOST_OPERATIONS:
        return expr
    best = min(sympy.factor(expr), sympy.factor_terms(expr), key=sympy.count_ops)
    number, factors = best.as_coeff_mul()
    flipped = [-f if f.is_Add and f.as_coeff_Add()[0] < 0 else f for f in factors]
    number *= (-1) ** sum(a != b for a, b in zip(factors, flipped, strict=True))
    return sympy.Mul(number, *flipped)


def _with_decimals(expr: Any) -> Any:
    """Rates that were typed as numbers combine into long fractions, which read better as decimals."""
    if expr.func is sympy.Max:
        return sympy.Max(*map(_with_decimals, expr.args), evaluate=False)
    return expr.xreplace(
        {item: sympy.Float(item, 15) for item in expr.atoms(sympy.Rational) if min(abs(item.p), item.q) > 1e4}
    )


def _blocks(links: np.ndarray, connection: str) -> list[list[int]]:
    count, labels = connected_components(links, connection=connection)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def _links(matrix: Any) -> np.ndarray:
    links = np.zeros(matrix.shape, dtype=bool)
    for place in matrix.todok():
        links[place] = True
    return links


def _resting_state(generation: Generation, rates: list[Any], numbers: dict[Any, float]) -> dict[Any, Any]:
    """The disease-free value of each state that R0 needs."""
    system = generation.system
    rest = generation.rest
    x = [sympy.Symbol(name) for name in system.states]
    given = {x[k]: exact(value) for k, value in system.given.items()}
    if rest is None:
        return given
    initial = to_sympy([as_expr(value) for value in _initial_values(system)])
    start = [sum((exact(float(row[k])) * initial[k] for k in np.flatnonzero(row)), sympy.S.Zero) for row in rest.gather]
    # Shares such as 200 / 6e7 add up to 1 only to within rounding.
    start = [exact(float(f"{float(item):.14g}")) if item.is_number else item for item in start]
    if rest.drained:
        return dict(zip(x, start, strict=True)) | given
    nobody = {x[k]: 0 for k in system.infected}
    equations = {k: rates[k].xreplace(nobody) for k in np.flatnonzero(system.healthy & system.active).tolist()}
    for pivot, law in zip(rest.pivots, rest.laws, strict=True):
        equations[pivot] = sum(exact(float(law[k])) * (x[k] - start[k]) for k in np.flatnonzero(law))
    links = np.zeros((len(x), len(x)), dtype=bool)
    for k, equation in equations.items():
        present = equation.free_symbols
        links[k] = [item in present for item in x]
    wanted = downstream(links.T, np.isin(range(len(x)), generation.needed))
    state: dict[Any, Any] = {}
    # One coupled set at a time, after those on which it depends.
    for block in sorted(_blocks(links, "strong"), key=lambda b: downstream(links.T, np.isin(range(len(x)), b)).sum()):
        if not wanted[block[0]]:
            continue
        if len(block) > _MOST_COUPLED:
            raise _no_formula(f"its disease-free state couples {len(block)} compartments")
        unknowns = [x[k] for k in block]
        known = [equations[k].xreplace(state) for k in block]
        try:
            roots = sympy.solve(known, unknowns, dict=True, simplify=False, check=False)
        except NotImplementedError:
            roots = []
        for root in roots:
            found = [
                complex(root.get(item, sympy.nan).xreplace(dict.fromkeys(x, sympy.nan) | numbers)) for item in unknowns
            ]
            if np.allclose(found, rest.x[block], rtol=1e-6, atol=1e-12 * np.abs(rest.x).max()):
                state |= {item: _tidy(root[item]) for item in unknowns}
                break
        else:
            raise _no_formula(f"the disease-free {listed([system.states[k] for k in block])} has no closed form")
    return state | given


def _initial_values(system: Frozen) -> list[Any]:
    given = system.original.initial.values()
    return [value if isinstance(value, Expr) else level for value, level in zip(given, system.initial, strict=True)]


def _next_generation(F: Any, V: Any) -> Any:
    """F V⁻¹ among the compartments that receive new infections."""
    live = np.flatnonzero(downstream(_links(V).T, _links(F).any(axis=0))).tolist()
    F = F.extract(live, live)
    V = V.extract(live, live)
    links = _links(V)
    if max(map(len, _blocks(links, "strong")), default=0) > _MOST_COUPLED:
        raise _no_formula(f"the infected move back and forth among more than {_MOST_COUPLED} compartments")
    inverse = sympy.zeros(len(live))
    for block in _blocks(links, "weak"):
        for (i, j), entry in V.extract(block, block).LUsolve(sympy.eye(len(block))).todok().items():
            inverse[block[i], block[j]] = entry
    entries = np.flatnonzero(_links(F).any(axis=1)).tolist()
    return F.extract(entries, range(len(live))) * inverse.extract(range(len(live)), entries)


def _radius(K: Any, numbers: dict[Any, float]) -> Any:
    """The spectral radius of an irreducible non-negative matrix, where it has a closed form."""
    size = K.shape[0]
    if size == 1:
        return _tidy(K[0, 0])
    random = np.random.default_rng(0)
    trials = [{key: sympy.Float((v or 0.1) * random.uniform(0.5, 0.9)) for key, v in numbers.items()} for _ in "ab"]
    first, second = (np.array(K.xreplace(trial), dtype=float) for trial in trials)
    if np.allclose(first * first[0, 0], np.outer(first[:, 0], first[0]), rtol=1e-12, atol=0) and first[0, 0]:
        return _tidy(K.trace())  # rank one, as with proportionate mixing
    if size == 2:
        if K.trace() == 0:
            return sympy.sqrt(_tidy(K[0, 1] * K[1, 0]))
        half = _tidy((K[0, 0] - K[1, 1]) / 2)
        return _tidy(K.trace() / 2) + sympy.sqrt(half**2 + _tidy(K[0, 1] * K[1, 0]))
    place = np.unravel_index(np.abs(first).argmax(), first.shape)
    pattern = first / first[place]
    if np.allclose(pattern, second / second[place], rtol=1e-12, atol=0):  # one factor times a matrix of numbers
        number, factor = _tidy(K[int(place[0]), int(place[1])]).as_coeff_Mul()
        return sympy.Float(float(number) * np.abs(np.linalg.eigvals(pattern)).max()) * factor
    if ((first != 0).sum(axis=0) == 1).all():  # a cycle of hosts
        return _tidy(sympy.prod(K.todok().values())) ** sympy.Rational(1, size)
    raise _no_formula(f"it is the largest root of a polynomial of degree {size}")


def formula(system: Frozen) -> Any:
    if len(system.infected) > _MOST_INFECTED:
        raise _no_formula(f"the model has more than {_MOST_INFECTED} infected compartments")
    Generation(system).warn_of_state()
    system.warn_of_omissions()
    generation = _with_controls_on(system)
    definition = system.definition
    values = dict(zip([*system.original.parameters], system.p.tolist(), strict=False))
    values |= dict(zip(definition.controls, system.u.tolist(), strict=True))
    state = dict(zip(system.states, np.where(system.healthy, generation.x, TRACE), strict=True))
    held = {sympy.Symbol(name): exact(values[name]) for name in system.held}
    numbers = {sympy.Symbol(name): value for name, value in values.items()}
    converted = [item.xreplace(held) for item in to_sympy(_branches([*system.rates, *system.new], values | state))]
    rates = converted[: len(state)]
    new = converted[len(state) :]

    infected = [sympy.Symbol(name) for name in system.original.infected]
    nobody = dict.fromkeys(infected, sympy.S.Zero)
    rest = _resting_state(generation, rates, numbers)

    def slopes(rows: Sequence[Any]) -> Any:
        present = [row.free_symbols for row in rows]
        return sympy.Matrix([
            [row.diff(item).xreplace(nobody).xreplace(rest) if item in names else 0 for item in infected]
            for row, names in zip(rows, present, strict=True)
        ])  # fmt: skip

    F, V = slopes(new), slopes([gain - rates[k] for gain, k in zip(new, system.infected, strict=True)])
    if F.has(sympy.nan, sympy.zoo) or V.has(sympy.nan, sympy.zoo):
        raise _no_formula("a rate has no symbolic slope where nobody is infected")
    K = _next_generation(F, V)
    parts = {_radius(K.extract(block, block), numbers) for block in _blocks(_links(K), "strong")} - {sympy.S.Zero}
    result = sympy.Max(*parts, evaluate=False) if len(parts) > 1 else next(iter(parts), sympy.S.Zero)
    result = _with_decimals(result)
    if not np.isclose(complex(result.xreplace(numbers)), generation.r0, rtol=1e-7, atol=1e-30):
        raise _no_formula("the one derived does not give its numerical value")
    return result
