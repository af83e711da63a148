"""How much algebra is attempted for a formula of R0, and what is said when there is none."""

from __future__ import annotations

from typing import Any

from ...._errors import ModelError
from ._brackets import Brackets
from ._samples import Samples

# Beyond these, SymPy takes minutes over a formula that nobody could read.
MOST_INFECTED = 64
MOST_COUPLED = 5  # compartments whose equations must be solved together


def no_formula(reason: str) -> ModelError:
    return ModelError(f"R0 has no usable formula: {reason}. ep.r0 and ep.sensitivity_indices give its numbers.")


def simplified(expression: Any) -> Any:
    """A solution that SymPy found, in a short form: with factors cancelled, and fractions back in their sums."""
    brackets = Brackets(Samples({}))
    product = brackets.product(expression, cleared=True)
    return brackets.opened(product, which=lambda symbol: symbol in brackets.meanings)
