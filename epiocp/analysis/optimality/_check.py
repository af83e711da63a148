"""A user's own derivation, compared with ours.

Simplification cannot be trusted to find a zero, least of all across a minimum or a piecewise input. So two expressions
count as the same if they agree, in high precision, at random points of every size and in every phase.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ._algebra import inverse
from ._conditions import NecessaryConditions
from ._laws import ControlLaw
from ._reading import DerivationReader
from ._terms import SymbolicProblem

_PRECISION = 40  # digits, so that cancellation leaves enough
_RELATIVE_TOL = 1e-12
_ABSOLUTE_TOL = 1e-30
_SMOOTH_TRIALS = 4
_BRANCHED_TRIALS = 120  # to meet each side of every kink and date
_ORDINARY_POWERS = (-1, 0)  # of ten: the range of the random values
_EXTREME_POWERS = (-6, 9)  # and that in every other trial, if there are kinks
_SIGNED_EVERY = 3  # one trial in so many has values of either sign, if there are kinks
_DATE_SPREAD = 0.1  # of the horizon: how far a date without a finite range is moved
_LONGEST_SIMPLIFIED = 400  # operations: expanding a longer difference is slow


def check_derivation(conditions: NecessaryConditions, derived: Any, where: Any) -> dict[str, Any]:
    """The entries of `derived` that match none of their accepted forms, each less the nearest."""
    if not isinstance(derived, Mapping) or not isinstance(where, Mapping):
        raise ModelError('`check` needs dicts of text by name, such as {"I": "-1 + gamma*lambda_I"}.')
    problem = conditions.problem
    reader = DerivationReader(problem, conditions.delays)
    for shorthand, text in where.items():
        reader.define(shorthand, text)

    accepted = {state: [adjoint] for state, adjoint in conditions.adjoints.items()}
    accepted |= {control: _accepted_forms(law) for control, law in conditions.laws.items()}
    state_of_costate = {costate.name: state for state, costate in problem.costates.items()}
    differences = {}
    for key, given in derived.items():
        name = key if key in accepted else state_of_costate.get(key)
        if name is None:
            raise ModelError(f"`{key}` is not a state or a control{suggestion(key, accepted)}")
        yours = reader.read(given, f"The derivation for `{key}`")
        forms = accepted[name]
        if any(form.has(sympy.Integral) for form in forms):
            raise ModelError(f"`{name}` is held, so its law has integrals, which `check` cannot read.")
        if not any(_agree(form, yours, problem) for form in forms):
            is_clipped = yours.has(sympy.Min, sympy.Max)
            nearest = forms[0] if is_clipped else forms[-1]
            differences[key] = _tidied(yours - nearest, problem)
    return differences


def _accepted_forms(law: ControlLaw) -> list[Any]:
    """If there are two, the clipped one is first."""
    if law.switching_function is not None:
        return [law.switching_function]
    if law.is_equation:
        return [law.formula.lhs]
    if law.unclipped is not None:
        return [law.formula, law.unclipped]
    return [law.formula]


def _agree(ours: Any, yours: Any, problem: SymbolicProblem) -> bool:
    if ours == yours:
        return True
    pair = sympy.Tuple(ours, yours)
    series_values = {series: sympy.Dummy() for series in pair.atoms(sympy.core.function.AppliedUndef)}
    pair = pair.xreplace(series_values)

    compared = False
    for point in _random_points(pair, problem):
        precise = {symbol: sympy.Float(value, _PRECISION) for symbol, value in point.items()}
        try:
            our_value, your_value = [side.evalf(_PRECISION) for side in pair.xreplace(precise)]
        except (TypeError, ValueError, OverflowError):  # outside the domain of a root or a logarithm
            continue
        if our_value.is_finite and your_value.is_finite:
            compared = True
            if abs(our_value - your_value) > _RELATIVE_TOL * (abs(our_value) + abs(your_value)) + _ABSOLUTE_TOL:
                return False
    return compared


def _random_points(expr: Any, problem: SymbolicProblem) -> Iterator[dict[Any, float]]:
    """Values for every symbol of `expr`, with t in each of its phases in turn. They are the same on every call."""
    definition = problem.definition
    unknowns = sorted(expr.free_symbols - {problem.t}, key=str)
    dates = [symbol for symbol in unknowns if symbol.name in definition.date_parameters]
    edges = _phase_edges(expr, definition)
    has_kinks = expr.has(sympy.Min, sympy.Max, sympy.Abs, sympy.Heaviside, sympy.sign)
    trials = _BRANCHED_TRIALS if has_kinks or dates else _SMOOTH_TRIALS
    random = np.random.default_rng(0)
    for trial in range(max(trials, 2 * len(edges))):
        powers = _EXTREME_POWERS if has_kinks and trial % 2 == 1 else _ORDINARY_POWERS
        values = 10 ** random.uniform(*powers, len(unknowns))
        if has_kinks and (trial + 1) % _SIGNED_EVERY == 0:
            values *= random.choice([-1, 1], len(values))
        point = dict(zip(unknowns, values, strict=True))
        phase = trial % (len(edges) - 1)
        point[problem.t] = random.uniform(edges[phase], edges[phase + 1])
        for date in dates:
            point[date] = _likely_date(definition, date.name, random.random())
        yield point


def _phase_edges(expr: Any, definition: Definition) -> list[float]:
    """The start, each fixed date at which a piecewise input in `expr` changes, and the latest end."""
    start = definition.start_time
    end = definition.horizon[1]
    dates = {float(side) for condition in expr.atoms(sympy.Rel) for side in condition.args if side.is_number}
    return sorted({start, end, *(date for date in dates if start < date < end)})


def _likely_date(definition: Definition, name: str, share: float) -> float:
    """A likely value of a parameter that sets a date, so that every piece is met."""
    free = definition.free.get(name)
    if free is not None and np.isfinite(free.upper - free.lower):
        return free.lower + share * (free.upper - free.lower)
    stated = definition.values(definition.p)[name]
    return stated + _DATE_SPREAD * share * (definition.horizon[1] - definition.start_time)


def _tidied(difference: Any, problem: SymbolicProblem) -> Any:
    """Factored, collected by costate or as it is, whichever is shortest. Kinks and piecewise inputs are left whole."""
    hidden = {kink: sympy.Dummy() for kink in difference.atoms(sympy.Piecewise, sympy.Min, sympy.Max)}
    smooth = difference.xreplace(hidden)
    if sympy.count_ops(smooth) < _LONGEST_SIMPLIFIED:
        expanded = sympy.expand(smooth)
        by_costate = sympy.collect(expanded, list(problem.costates.values()))
        smooth = min(sympy.factor(expanded), by_costate, smooth, key=sympy.count_ops)
    return smooth.xreplace(inverse(hidden))
