"""All that screening knows of delayed inputs: a rough look at single instants takes a delayed value as the present."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....modeling._definition import Definition
from ....modeling._functions import symbol_values
from ....modeling.expressions._algebra import substitute
from ....modeling.expressions._expression import Expr
from ....simulation._delays import inputs_at_present


def instant_values(
    definition: Definition, p: np.ndarray, t: np.ndarray, x: np.ndarray, u: np.ndarray
) -> dict[str, Any]:
    """Every symbol's value by name, with each delayed input at its source's present value."""
    return symbol_values(definition, p, t, x, inputs_at_present(definition.delayed_inputs, x, u))


def with_present_states(definition: Definition, expr: Expr) -> Expr:
    """`expr` with the present value of each state in place of its delayed ones."""
    present = {}
    for delayed in definition.delayed_inputs:
        if delayed.of_state:
            state = definition.states[delayed.source]
            present[definition.inputs[delayed.column]] = definition.model.symbols[state]

    def replacement(node: Expr, _: list[Expr]) -> Expr | None:
        return present.get(node.data.name) if node.op == "symbol" else None

    return substitute([expr], replacement)[0]


def with_undelayed_controls(definition: Definition, laws: dict[str, Expr]) -> dict[str, Expr]:
    """Feedback `laws`, by input, in which a delayed control acts at once. A delayed state stays one, and has no law."""
    laws = dict(laws)
    for delayed in definition.delayed_inputs:
        name = definition.inputs[delayed.column]
        if delayed.of_state:
            del laws[name]
        else:
            laws[name] = laws[definition.inputs[delayed.source]]
    return laws
