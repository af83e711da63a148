"""Passes over an expression's graph. None recurses, because a long sum is a deep graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar


class Symbol(NamedTuple):
    """What a leaf stands for. `uid` tells it from a namesake in another model."""

    name: str
    kind: str  # "time", "state", "control", "parameter" or, in a lowered problem, "delayed"
    uid: int

    @property
    def is_input(self) -> bool:
        """Whether it is an entry of u."""
        return self.kind in ("control", "delayed")


class Node(Protocol):
    """All that these passes need of an `Expr`."""

    op: str
    data: Any

    @property
    def args(self) -> Sequence[Self]: ...


N = TypeVar("N", bound=Node)
T = TypeVar("T")

# A node of a flattened graph: its op, the rows of its operands, and its data. It is a plain tuple, to pickle quickly.
Row = tuple[str, list[int], Any]


def walk(roots: Iterable[N]) -> Iterator[N]:
    """Every distinct node once, operands first, without recursion."""
    seen: set[int] = set()
    # A node is on the stack twice: first to push its operands above it, and then to be yielded after them.
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, operands_done = stack.pop()
        if operands_done:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            for operand in reversed(node.args):
                stack.append((operand, False))


def pieces_and_dates(args: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
    """The operands of a "dated" node, or their results, after the first, which is time."""
    count = len(args) // 2
    return args[1 : 1 + count], args[1 + count :]


def pieces_and_starts(node: Node, args: Sequence[T]) -> tuple[Sequence[T], Sequence[Any]]:
    """Likewise for a node that is "dated" or "piecewise". The latter's times are numbers, and not operands."""
    if node.op == "dated":
        return pieces_and_dates(args)
    return args[1:], node.data


def fold(roots: Sequence[N], visit: Callable[[N, list[T]], T], done: dict[int, T] | None = None) -> list[T]:
    """The result of `visit(node, its operands' results)` for each root. A shared node is visited once.

    `done` carries results from one call to the next. Its keys are identities, so the caller must keep the nodes alive.
    """
    if done is None:
        done = {}
    for node in walk(roots):
        if id(node) not in done:
            done[id(node)] = visit(node, [done[id(arg)] for arg in node.args])
    return [done[id(root)] for root in roots]


def symbols(roots: Iterable[Node]) -> list[Symbol]:
    """The symbols that `roots` depend on, each once. Inputs that vary in time depend on time."""
    return list(dict.fromkeys(node.data for node in walk(roots) if node.op == "symbol"))


def names_in(roots: Iterable[Node]) -> set[str]:
    """The names of their symbols."""
    return {symbol.name for symbol in symbols(roots)}


def flatten(roots: Sequence[Node]) -> tuple[list[Row], list[int]]:
    """The graph as a table in which operands come first, and the row of each root."""
    rows: list[Row] = []

    def visit(node: Node, args: list[int]) -> int:
        rows.append((node.op, args, node.data))
        return len(rows) - 1

    root_rows = fold(roots, visit)
    return rows, root_rows
