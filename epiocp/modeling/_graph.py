"""Passes over an expression's graph. None recurses, because a long sum is a deep graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from ._expression import Expr, Symbol

T = TypeVar("T")


def walk(roots: Iterable[Expr]) -> Iterator[Expr]:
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


def fold(roots: Sequence[Expr], visit: Callable[[Expr, list[T]], T], done: dict[int, T] | None = None) -> list[T]:
    """`visit(node, its operands' results)` over the graph. `done` carries results between calls."""
    done = {} if done is None else done
    for node in walk(roots):
        if id(node) not in done:
            done[id(node)] = visit(node, [done[id(arg)] for arg in node.args])
    return [done[id(root)] for root in roots]


def symbols(roots: Iterable[Expr]) -> list[Symbol]:
    """The symbols that `roots` depend on, each once. Inputs that vary in time depend on time."""
    return list(dict.fromkeys(node.data for node in walk(roots) if node.op == "symbol"))


def flatten(roots: Sequence[Expr]) -> tuple[list[tuple[str, list[int], Any]], list[int]]:
    """The graph as rows of (op, operand rows, data), and the row of each root."""
    rows: list[tuple[str, list[int], Any]] = []

    def visit(node: Expr, args: list[int]) -> int:
        rows.append((node.op, args, node.data))
        return len(rows) - 1

    return rows, fold(roots, visit)
