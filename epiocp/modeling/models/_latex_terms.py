"""What to name once, and what to leave out, so that a model's equations can be read at a glance."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..expressions._expression import Expr
from ..expressions._graph import fold
from ._delays import delay_operands

SUMS = ("add", "subtract")
PIECEWISE = ("piecewise", "dated")
MOST_ALIKE = 4  # members of a group, or like terms of a sum, that are all written out

# Sizes count symbols and numbers. βSI/N stays as it is, and so does (1 - u)βSI/N in two equations.
_SMALLEST_NAMED = 5
_LEAST_SAVING = 12  # the size of all the repeats that a name replaces
_SMALLEST_TOTAL = 3  # states in a denominator that is named as a population
_LARGEST_UNBROKEN = 14  # of a part inside which a line cannot break, such as a denominator
_LARGEST_DELAYED = 4  # of a delayed expression, in which each state is followed by its time
_DEEPEST = 12  # levels of nesting. The limit keeps the printer's recursion shallow, too.
_UNBREAKABLE = ("power", "sqrt", "absolute", *PIECEWISE)


@dataclass(eq=False, slots=True)
class Term:
    """A node of an `Expr`. Those that are written alike are one `Term`, even if the user built them twice."""

    op: str
    args: Sequence[Term]
    data: Any
    form: int  # equal for terms that differ only in their numbers, and in which members of a group they have
    has_members: bool = False  # of a group
    varies: bool = False  # with time
    states: int = 0  # how many it adds up, if it is nothing but a sum of states

    # How it is used.
    uses: int = 0  # by other terms, or as a whole formula
    appearances: int = 0  # in all the formulas, were nothing named
    subscripts: frozenset[str] = frozenset()  # of the states whose equations have it, until two differ
    is_denominator: bool = False
    size_limit: float = math.inf  # above which it is named, because of where it stands

    # How it is written.
    is_named: bool = False
    size: int = 1
    depth: int = 0

    @property
    def is_total(self) -> bool:
        return self.is_denominator and self.states >= _SMALLEST_TOTAL

    def is_number(self, value: float) -> bool:
        return self.op == "number" and self.data == value

    def limit_size(self, limit: int) -> None:
        self.size_limit = min(self.size_limit, limit)


def read_terms(roots: Sequence[Expr], subscripts: Mapping[Expr, str]) -> dict[Expr, Term]:
    """The term of each root. `subscripts` has that of its state, for each root that is a state's equation."""
    reader = _Reader()
    root_terms = fold(roots, reader.term)
    for root, term in zip(roots, root_terms, strict=True):
        term.uses += 1
        term.appearances += 1
        if root in subscripts:
            term.subscripts |= {subscripts[root]}

    used = []
    for term in reversed(reader.terms.values()):
        if term.uses:
            _hand_down(term)
            used.append(term)
    for term in reversed(used):
        _name_if_worthwhile(term)
    return dict(zip(roots, root_terms, strict=True))


class _Reader:
    def __init__(self) -> None:
        self.terms: dict[Hashable, Term] = {}  # operands first
        self._forms: dict[Hashable, int] = {}

    def term(self, node: Expr, args: list[Term]) -> Term:
        simpler = _without_zero(node.op, args)
        if simpler is not None:
            return simpler
        key = (node.op, node.data, *args)
        term = self.terms.get(key)
        if term is None:
            term = self._new_term(node, args) if args else self._new_leaf(node)
            self.terms[key] = term
        return term

    def _form(self, *key: Hashable) -> int:
        return self._forms.setdefault(key, len(self._forms))

    def _new_leaf(self, node: Expr) -> Term:
        if node.op == "number":
            return Term("number", (), node.data, self._form("number"))
        group, bracket, _ = node.data.name.partition("[")
        return Term(
            "symbol",
            (),
            node.data,
            self._form("symbol", group),
            has_members=bool(bracket),
            varies=node.data.kind != "parameter",
            states=1 if node.data.kind == "state" else 0,
        )

    def _new_term(self, node: Expr, args: list[Term]) -> Term:
        term = Term(node.op, args, node.data, self._form(node.op, *[arg.form for arg in args]))
        for arg in args:
            term.has_members |= arg.has_members
            term.varies |= arg.varies
        if node.op == "add" and args[0].states and args[1].states:
            term.states = args[0].states + args[1].states
        return term


def _without_zero(op: str, args: list[Term]) -> Term | None:
    """What an operation with a 0 comes to. Python's `sum` begins with one, and a sparse matrix is full of them."""
    if op not in (*SUMS, "multiply", "divide"):
        return None
    left, right = args
    if left.op != "number" and right.op != "number":
        return None
    if left.is_number(0) and op != "subtract":
        return right if op == "add" else left
    if right.is_number(0) and op != "divide":
        return right if op == "multiply" else left
    return None


def _hand_down(term: Term) -> None:
    """Tell its operands how they are used. All that use `term` itself have told it already."""
    for arg in term.args:
        arg.uses += 1
        arg.appearances += term.appearances
        if not arg.subscripts:
            arg.subscripts = term.subscripts
        elif len(arg.subscripts) == 1:
            arg.subscripts |= term.subscripts
        if term.op in _UNBREAKABLE:
            arg.limit_size(_LARGEST_UNBROKEN)
    if term.op == "divide":
        denominator = term.args[1]
        denominator.is_denominator = True
        denominator.limit_size(_LARGEST_UNBROKEN)
    if term.op == "delayed":
        delay_operands(term.args).expr.limit_size(_LARGEST_DELAYED)


def _name_if_worthwhile(term: Term) -> None:
    """Its operands have been decided. One that is named counts as a symbol."""
    if not term.args or term.op == "series":
        return
    first, *others = term.args
    size = sum(arg.size for arg in term.args)
    depths = [arg.depth + 1 for arg in others]
    depth = max([first.depth if continues(term, first) else first.depth + 1, *depths])

    saving = size * (term.appearances - 1)
    recurs = term.uses > 1 and size >= _SMALLEST_NAMED and saving >= _LEAST_SAVING
    if term.op in PIECEWISE or term.is_total or recurs or size > term.size_limit or depth > _DEEPEST:
        term.is_named = True
    else:
        term.size = size
        term.depth = depth


def continues(term: Term, first: Term) -> bool:
    """Whether `term` only adds to the sum, or to the product, that is its `first` operand."""
    if first.is_named:
        return False
    if term.op in SUMS:
        return first.op in SUMS
    return term.op == "multiply" and first.op == "multiply"


def abbreviated(kinds: Sequence[Hashable], leading: int) -> list[int | None]:
    """The places of the items to write out, with None for each gap.

    Of many items of one kind, those are the `leading` ones and the last. An item of the kind None is always written.
    """
    by_kind = defaultdict(list)
    for place, kind in enumerate(kinds):
        by_kind[kind].append(place)
    written = []
    for kind, places in by_kind.items():
        are_many = kind is not None and len(places) > MOST_ALIKE
        written += [*places[:leading], places[-1]] if are_many else places

    result: list[int | None] = []
    expected = 0
    for place in sorted(written):
        if place > expected:
            result.append(None)
        result.append(place)
        expected = place + 1
    return result
