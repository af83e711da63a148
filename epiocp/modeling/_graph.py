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


def walk(roots: Iterable[N]) -> Iterator[N]:
    """Every distinct node once, operands first, without recursion."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def pieces_and_dates(args: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
    """The operands of a "dated" node, or their results, after the first, which is time."""
    count = len(args) // 2
    return args[1 : 1 + count], args[1 + count :]


def fold(roots: Sequence[N], visit: Callable[[N, list[T]], T], done: dict[int, T] | None = None) -> list[T]:
    """`visit(node, its operands' results)` over the graph. `done` carries results between calls."""
    done = {} if done is None else done
    for node in walk(roots):
        if id(node) not in done:
            done[id(node)] = visit(node, [done[id(arg)] for arg in node.args])
    return [done[id(root)] for root in roots]


def symbols(roots: Iterable[Node]) -> list[Symbol]:
    """The symbols that `roots` depend on, each once. Inputs that vary in time depend on time."""
    return list(dict.fromkeys(node.data for node in walk(roots) if node.op == "symbol"))


def flatten(roots: Sequence[Node]) -> tuple[list[tuple[str, list[int], Any]], list[int]]:
    """The graph as rows of (op, operand rows, data), and the row of each root."""
    rows: list[tuple[str, list[int], Any]] = []

    def visit(node: Node, args: list[int]) -> int:
        rows.append((node.op, args, node.data))
        return len(rows) - 1

    return rows, fold(roots, visit)
