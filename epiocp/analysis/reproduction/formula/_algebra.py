"""How much algebra is attempted for a formula of R0, and what is said when there is none."""

from __future__ import annotations

from ...._errors import ModelError

# Beyond these, SymPy takes minutes over a formula that nobody could read.
MOST_INFECTED = 64
_MOST_NAMES = 100_000  # in a formula: a longer one is slow even to print


def no_formula(reason: str) -> ModelError:
    return ModelError(f"R0 has no usable formula: {reason}. ep.r0 and ep.sensitivity_indices give its numbers.")


def check_size(size: int) -> None:
    if size > _MOST_NAMES:
        raise no_formula(f"it would have more than {_MOST_NAMES:,} symbols")
