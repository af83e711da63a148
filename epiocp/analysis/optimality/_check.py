"""A user's own derivation, read from text and compared with ours."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ...modeling._expression import Expr, as_expr
from ...modeling._model_data import internal_symbol
from ...modeling._parse import parse
from ...modeling._sympy import exact, to_sympy
from ._terms import Symbolic

_INDICATOR = internal_symbol("chi", "state")


def _vocabulary(parts: Symbolic) -> tuple[dict[str, Any], dict[Any, Any]]:
    """The names that a derivation may use, and what the inputs among them stand for."""
    model = parts.definition.model
    meanings = {symbol: value for value, symbol in parts.inputs.items()}
    meanings |= {sympy.Symbol(name): sympy.Function(name)(parts.t) for name in parts.series}
    added = [*parts.costates.values(), *parts.multipliers.values(), *meanings]
    added += [*parts.indicators.values(), parts.end] if parts.indicators else []
    names = {symbol.name: internal_symbol(symbol.name, "state") for symbol in added}
    names |= model.symbols
    for number, (state, costate) in enumerate(parts.costates.items(), 1):
        numbered = (f"{letter}{gap}{number}" for letter in ("lambda", "λ", "p") for gap in ("_", ""))
        for alias in (f"λ_{state}", *numbered):
            names.setdefault(alias, names[costate.name])
    for symbol in list(parts.indicators.values())[:1]:
        for alias in ("chi", "χ"):  # to be called with its interval
            names.setdefault(alias, names[symbol.name] if len(parts.indicators) == 1 else _INDICATOR)
    return names | {name: model[name] for name in model.groups}, meanings


def _at_another_time(parts: Symbolic, meanings: dict[Any, Any], value: Any, arguments: list[Any]) -> Expr | None:
    """`S(t - tau)` or `chi(0, T - tau)`, as a symbol whose meaning is added to `meanings`."""
    called, *given = (item.xreplace(meanings) for item in to_sympy([as_expr(item) for item in (value, *arguments)]))

    def ours(offset: Any, known: Any) -> Any:
        """A lag may be written by its name or by its value."""
        equal = (item for item in known if math.isclose(parts.value(item), parts.value(offset), rel_tol=1e-12))
        return offset if offset in known else next(equal, offset)

    if value is _INDICATOR or called in parts.indicators.values():
        whole = given[:-1] in ([], [exact(parts.definition.start_time)])
        lag = ours(parts.end - given[-1], parts.indicators) if whole else None
        meaning = parts.indicators.get(lag, sympy.Symbol(f"chi({', '.join(map(str, given))})"))
    elif len(given) == 1 and math.isfinite(parts.value(given[0] - parts.t)) and given[0].has(parts.t):
        meaning = parts.shifted(called, ours(given[0] - parts.t, [offset for _, offset in parts.offsets.values()]))
    else:
        return None
    meanings[symbol := sympy.Symbol(f"call {len(meanings)}")] = meaning
    return internal_symbol(symbol.name, "state")


def _round_brackets(text: str) -> str:
    """Papers group with [] and {} too. A bracket straight after a name is an index."""
    letters = list(text)
    grouping = []
    for i, letter in enumerate(text):
        if letter in "[{":
            grouping.append(not re.fullmatch(r"\w", text[i - 1 : i]))
            letters[i] = "(" if grouping[-1] else letter
        elif letter in "]}" and grouping and grouping.pop():
            letters[i] = ")"
    return "".join(letters)


def _read(given: Any, names: Mapping[str, Any], what: str, call: Any) -> Expr:
    if isinstance(given, str):
        text = given.rpartition("=")[2].replace("−", "-").replace("·", "*")
        return as_expr(parse(_round_brackets(text), names, call), what)
    if isinstance(given, numbers.Real):
        return as_expr(given, what)
    raise ModelError(f'{what} must be text, such as "-1 + gamma*lambda_I", not a {type(given).__name__}.')


def _date(definition: Definition, name: str, share: float) -> float:
    """A likely value of a parameter that sets a date, so that every piece is met."""
    free = definition.free.get(name)
    value = definition.values(definition.p)[name]
    if free is not None and np.isfinite(free.upper - free.lower):
        return free.lower + share * (free.upper - free.lower)
    return value + 0.1 * share * (definition.horizon[1] - definition.start_time)


def _same(first: Any, second: Any, parts: Symbolic) -> bool:
    """Whether two expressions agree, to 12 digits, at random points of every size and in every phase.

    Simplification cannot be trusted to find a zero, least of all across a minimum or a piecewise input.
    """
    if first == second:
        return True
    pair = sympy.Tuple(first, second)
    pair = pair.xreplace({call: sympy.Dummy() for call in pair.atoms(sympy.core.function.AppliedUndef)})
    unknowns = sorted(pair.free_symbols - {parts.t}, key=str)
    start = parts.definition.start_time
    end = parts.definition.horizon[1]
    breaks = {float(n) for relation in pair.atoms(sympy.Rel) for n in relation.args if n.is_number}
    edges = sorted({start, end, *(time for time in breaks if start < time < end)})
    branches = pair.has(sympy.Min, sympy.Max, sympy.Abs, sympy.Heaviside, sympy.sign)
    definition = parts.definition
    dated = [symbol for symbol in unknowns if symbol.name in definition.date_parameters]
    random = np.random.default_rng(0)
    compared = 0
    for trial in range(max(120 if branches or dated else 4, 2 * len(edges))):
        values = 10 ** random.uniform(*((-6, 9) if branches and trial % 2 else (-1, 0)), len(unknowns))
        values *= random.choice([-1, 1], len(values)) if branches and trial % 3 == 2 else 1
        phase = trial % (len(edges) - 1)
        point = {parts.t: random.uniform(edges[phase], edges[phase + 1]), **dict(zip(unknowns, values, strict=True))}
        point |= {symbol: _date(definition, symbol.name, random.random()) for symbol in dated}
        try:
            ours, yours = (side.evalf(40) for side in pair.xreplace({k: sympy.Float(v, 40) for k, v in point.items()}))
        except (TypeError, ValueError, OverflowError):  # outside the domain of a root or a logarithm
            continue
        if ours.is_finite and yours.is_finite:
            compared += 1
            if abs(ours - yours) > 1e-12 * (abs(ours) + abs(yours)) + 1e-30:
                return False
    return compared > 0


def _difference(yours: Any, ours: Any, parts: Symbolic) -> Any:
    whole = {kink: sympy.Dummy() for kink in (yours - ours).atoms(sympy.Piecewise, sympy.Min, sympy.Max)}
    difference = (yours - ours).xreplace(whole)
    if sympy.count_ops(difference) < 400:
        expanded = sympy.expand(difference)
        forms = [sympy.factor(expanded), sympy.collect(expanded, list(parts.costates.values())), difference]
        difference = min(forms, key=sympy.count_ops)
    return difference.xreplace({v: k for k, v in whole.items()})


def check(parts: Symbolic, answers: dict[str, list[Any]], derived: Any, where: Any) -> dict[str, Any]:
    """The entries of `derived` that match none of their `answers`, each less the nearest."""
    if not isinstance(derived, Mapping) or not isinstance(where, Mapping):
        raise ModelError('`check` needs dicts of text by name, such as {"I": "-1 + gamma*lambda_I"}.')
    names, meanings = _vocabulary(parts)
    call = partial(_at_another_time, parts, meanings) if parts.definition.delayed else None
    for name, text in where.items():
        if name in parts.definition.model:
            raise ModelError(f"`{name}` is already in the model, so `where` cannot define it.")
        names[name] = _read(text, names, f"The shorthand `{name}`", call)
    states = {costate.name: state for state, costate in parts.costates.items()}
    differences = {}
    for key, given in derived.items():
        name = key if key in answers else states.get(key)
        if name is None:
            raise ModelError(f"`{key}` is not a state or a control{suggestion(key, answers)}")
        if isinstance(given, sympy.Expr):
            yours = given.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in given.free_symbols})
        else:
            yours = to_sympy([_read(given, names, f"The derivation for `{key}`", call)])[0]
        yours = yours.xreplace(meanings)
        if any(answer.has(sympy.Integral) for answer in answers[name]):
            raise ModelError(f"`{name}` is held, so its law has integrals, which `check` cannot read.")
        if not any(_same(answer, yours, parts) for answer in answers[name]):
            clipped = yours.has(sympy.Min, sympy.Max)
            differences[key] = _difference(yours, answers[name][0 if clipped else -1], parts)
    return differences
