"""CasADi functions of one instant, evaluated at many in a single call.

Such a function takes a `row`, which differs from one instant to the next, and a `shared` vector, which does not.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...modeling._functions import call


def dense_function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    """With dense outputs, as `call` needs, and each common subexpression evaluated once."""
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})


def at_rows(pointwise: Any, rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The result at each row: (rows, outputs)."""
    return call(_mapped(pointwise, len(rows), summed=False), rows, shared)[0]


def sum_over_rows(pointwise: Any, rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The sum of those results: (outputs,)."""
    return call(_mapped(pointwise, len(rows), summed=True), rows, shared)[0][0]


def _mapped(pointwise: Any, count: int, *, summed: bool) -> Any:
    is_shared = [False, True]  # by input
    return pointwise.map(count, is_shared, [summed])
