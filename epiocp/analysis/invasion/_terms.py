"""The terms of a model's rates, multiplied out so that each is one process, and where their people come from."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import fold, symbols
from ...modeling.models._delays import delays
from ..autonomous._system import AutonomousSystem


class Role(Enum):
    DECLARED = auto()  # a term of the model's new infections, which is also among the others
    MOVE = auto()  # a gain by a flow from another state
    LOOSE = auto()  # a gain or a loss whose other end is not stated: that of an equation, a birth or a death


class Term(NamedTuple):
    role: Role
    state: int  # in whose rate it is
    rate: Expr  # with its sign
    source: int | None = None  # of a move


def model_terms(system: AutonomousSystem) -> list[Term]:
    """All of them, but for the losses that are the other ends of moves."""
    model = system.model
    index = {name: k for k, name in enumerate(system.states)}
    sums = [Term(Role.DECLARED, k, rate) for k, rate in zip(system.infected, system.new_infections, strict=True)]

    # A rate with delays is rewritten as a whole when the model is frozen, so its flows cannot be told apart.
    rewritten = [name for name, rate in model.rates().items() if delays([rate])]
    sums += [Term(Role.LOOSE, index[name], system.equations[index[name]]) for name in rewritten]
    as_stated = {name: k for name, k in index.items() if name not in rewritten}

    sums += [Term(Role.LOOSE, index[name], rate) for name, rate in model.equations.items() if name in as_stated]
    for flow in model.flows:
        if flow.source in as_stated and flow.target in as_stated:
            sums.append(Term(Role.MOVE, index[flow.target], flow.rate, index[flow.source]))
        elif flow.target in as_stated:
            sums.append(Term(Role.LOOSE, index[flow.target], flow.rate))
        elif flow.source in as_stated:
            sums.append(Term(Role.LOOSE, index[flow.source], -flow.rate))

    expansions = fold(system.fixed_time.apply([whole.rate for whole in sums]), _expand)
    terms = []
    for whole, expansion in zip(sums, expansions, strict=True):
        terms += [whole._replace(rate=rate) for rate in expansion.terms]
    return terms


class _Expansion(NamedTuple):
    """Two lists, each of which adds up to a node."""

    terms: list[Expr]
    as_factor: list[Expr]  # where it is part of a product. Remainders are then kept whole.


def _expand(node: Expr, args: list[_Expansion]) -> _Expansion:
    if node.op == "add":
        left, right = args
        return _Expansion(left.terms + right.terms, left.as_factor + right.as_factor)
    if node.op == "subtract":
        left, right = args
        as_factor = [node] if _is_remainder(node, right) else left.as_factor + _negated(right.as_factor)
        return _Expansion(left.terms + _negated(right.terms), as_factor)
    if node.op == "negative":
        return _Expansion(_negated(args[0].terms), _negated(args[0].as_factor))

    terms = [node]
    if node.op == "multiply":
        terms = [first * second for first in args[0].as_factor for second in args[1].as_factor]
    if node.op == "divide":
        terms = [term / node.args[1] for term in args[0].as_factor]
    if len(terms) == 1:
        terms = [node]
    return _Expansion(terms, terms)


def _is_remainder(difference: Expr, subtracted: _Expansion) -> bool:
    """Whether it is a share that is left, as 1 - p, or the people who are, as N - I1 - I2. Its parts are no losses."""
    whole = difference.args[0]
    while whole.op == "subtract":
        whole = whole.args[0]
    if whole.op == "number" and whole.data == 1:
        return True
    is_total = _is_state(whole) or not any(symbol.kind == "state" for symbol in symbols([whole]))
    return is_total and all(_is_state(term) for term in subtracted.terms)


def _is_state(node: Expr) -> bool:
    return node.op == "symbol" and node.data.kind == "state"


def _negated(terms: list[Expr]) -> list[Expr]:
    return [-term for term in terms]
