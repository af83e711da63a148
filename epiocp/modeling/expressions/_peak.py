"""`peak`: the largest value over time, as part of a terminal cost."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from ..._errors import ModelError
from ._algebra import substitute
from ._expression import Expr, as_expr, elementwise
from ._graph import flatten, walk


def peak(expr: Any) -> Any:
    """The largest value that an expression takes over the horizon, for use in `terminal_cost`.

    The objective must be the worse for a higher peak: rewarding one is refused. To limit a peak,
    write the constraint `I <= cap`. To read one from a result, use `trajectory.peak`.

    Args:
        expr: An expression of states, controls, parameters and time, or a group of them.

    Returns:
        An expression; for a group, one for each member.

    Example:
        ep.Problem(model, terminal_cost=ep.peak(I), constraints=[ep.total(u) <= 10], final_time=100)
    """

    def peak_node(item: Any) -> Expr:
        inner = as_expr(item, "ep.peak")
        if peaks([inner]):
            raise ModelError(f"ep.peak cannot take `{inner}`, which has a peak in it already.")
        return Expr("peak", (inner,))

    return elementwise(peak_node, [expr])


def peaks(roots: Iterable[Expr]) -> list[Expr]:
    """The peaks in `roots`. One that is written twice counts once."""
    by_form = {_form(node): node for node in walk(roots) if node.op == "peak"}
    return list(by_form.values())


def _form(expr: Expr) -> Hashable:
    """A key that is equal for two expressions that are written alike."""
    rows, _ = flatten([expr])
    return tuple((op, *args, data) for op, args, data in rows)


def with_heights(cost: Expr, heights: Sequence[Any]) -> Expr:
    """`cost` with a number or an expression in place of each of its `peaks`."""
    forms = [_form(node) for node in peaks([cost])]
    height_by_form = dict(zip(forms, heights, strict=True))

    def replace_peak(node: Expr, _: list[Expr]) -> Expr | None:
        if node.op != "peak":
            return None
        height = height_by_form[_form(node)]
        if isinstance(height, Expr):
            return height
        return Expr("number", data=float(height))  # unlike `as_expr`, this lets a NaN through

    return substitute([cost], replace_peak)[0]
