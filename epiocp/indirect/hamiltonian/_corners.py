"""What a problem's expressions depend on, and where they have corners."""

from __future__ import annotations

import numpy as np

from ...modeling._definition import Definition
from ...modeling.expressions._expression import KINKS, Expr
from ...modeling.expressions._graph import symbols, walk


def symbol_kinds(node: Expr) -> set[str]:
    """Which of "state", "control", "parameter" and "time" it reads. Every input counts as a control."""
    return {"control" if symbol.is_input else symbol.kind for symbol in symbols([node])}


def inputs_in(definition: Definition, nodes: list[Expr]) -> np.ndarray:
    """By input: whether it occurs in any of `nodes`."""
    names = {symbol.name for symbol in symbols(nodes)}
    return np.array([name in names for name in definition.inputs], dtype=bool)


def kinks(definition: Definition) -> list[Expr]:
    """Every minimum, maximum and absolute value."""
    return [node for node in walk(definition.expressions) if node.op in KINKS]


def corners(definition: Definition) -> list[Expr]:
    """The kinks at which a slope may jump. That of max(x, 0)² does not."""
    roots = definition.expressions
    exposed = list(roots)
    for node in walk(roots):
        if not _smooths_its_base(node):
            exposed += node.args
    by_identity = {id(node): node for node in exposed if node.op in KINKS}
    return list(by_identity.values())


def _smooths_its_base(node: Expr) -> bool:
    """Whether it is a power above 1 of something that is 0 at its kink."""
    if node.op != "power":
        return False
    base, exponent = node.args
    if not (exponent.op == "number" and exponent.data > 1):
        return False
    return base.op == "absolute" or any(arg.op == "number" and arg.data == 0 for arg in base.args)
