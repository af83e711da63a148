"""What a legend calls each draw: the user's name for it, or else the values that set it apart, or else its number."""

from __future__ import annotations

import numbers
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...modeling._definition import Definition
from ..figures._labels import label
from ..figures._panels import grouped
from ..figures._style import plain
from ._draws import varied_columns

_MOST_NUMBERS = 4  # in one label: more would not be read
_ROUNDED_DIGITS = 3
_TYPED_DIGITS = 6  # a number with no more than these was chosen, not sampled, and is written in full
_EXACT_DIGITS = 17  # enough to tell any two floats apart
_ROUNDING = 1e-12  # relative, as in 0.1 + 0.2
_PLAIN_SIZES = (1e-5, 1e12)  # of the numbers that are written with no exponent


def are_named(index: pd.Index) -> bool:
    """Whether the user named the draws. Whole numbers only count them, unless the index says what they are."""
    return index.dtype.kind not in "iu" or index.name not in (None, "draw")


def value_title(name: str, definition: Definition) -> str:
    """What a figure calls a column of the draws."""
    title = label(name, {"final_time": "final time", **definition.model.labels})
    is_state = name in definition.states or name in grouped(definition.states)
    return f"initial {title}" if is_state else title


def draw_labels(draws: pd.DataFrame, definition: Definition) -> list[str]:
    """One for each draw, and no two alike."""
    if are_named(draws.index):
        texts = _names(draws.index, definition)
    else:
        texts = _values(draws, definition) or [f"draw {number}" for number in draws.index]
    counts = Counter(texts)
    return [
        text if counts[text] == 1 else f"{text} (draw {plain(draw)})"
        for text, draw in zip(texts, draws.index, strict=True)
    ]


def _names(index: pd.Index, definition: Definition) -> list[str]:
    levels = [_level_names(index.get_level_values(level), definition) for level in range(index.nlevels)]
    return [", ".join(parts) for parts in zip(*levels, strict=True)]


def _level_names(level: pd.Index, definition: Definition) -> list[str]:
    """Words speak for themselves, and a number follows the name of its index."""
    if level.dtype.kind == "M":
        return list(level.astype(str))  # which leaves out midnight
    prefix = "" if level.name is None else f"{value_title(str(level.name), definition)} = "
    if level.dtype.kind == "f":
        return [prefix + text for text in _cell_texts(level)]
    return [prefix + str(name) if isinstance(name, numbers.Number) else plain(name) for name in level]


def _values(draws: pd.DataFrame, definition: Definition) -> list[str]:
    """Such as "β = 0.3, γ = 0.1"; or nothing, if that would take too many numbers."""
    names = varied_columns(draws) or list(draws.columns)
    if sum(max(map(np.size, draws[name])) for name in names) > _MOST_NUMBERS:
        return []
    columns = [[f"{value_title(name, definition)} = {text}" for text in _cell_texts(draws[name])] for name in names]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def _cell_texts(cells: Any) -> list[str]:
    """Each of a column's numbers, or groups of numbers."""
    digits = _digits(np.unique(np.concatenate([np.ravel(cell) for cell in cells])))
    texts = []
    for cell in cells:
        text = ", ".join(_number_text(value, digits) for value in np.ravel(cell))
        texts.append(f"({text})" if np.ndim(cell) else text)
    return texts


def _digits(values: np.ndarray) -> int:
    """How many significant digits these distinct values need."""

    def rounded(digits: int) -> list[float]:
        return [float(f"{value:.{digits}g}") for value in values]

    are_typed = np.allclose(rounded(_TYPED_DIGITS), values, rtol=_ROUNDING, atol=0)
    if are_typed:
        return _TYPED_DIGITS
    enough = (digits for digits in range(_ROUNDED_DIGITS, _EXACT_DIGITS) if len(set(rounded(digits))) == len(values))
    return next(enough, _EXACT_DIGITS)


def _number_text(value: float, digits: int) -> str:
    """A whole part is never rounded."""
    least, greatest = _PLAIN_SIZES
    if not least <= abs(value) < greatest:
        text = f"{value:.{digits}g}"
    elif abs(value) >= 10 ** (digits - 1):
        text = f"{value:,.0f}"
    else:
        text = np.format_float_positional(value, digits, fractional=False, trim="-")
        whole, point, decimals = text.partition(".")
        text = f"{float(whole):,.0f}{point}{decimals}"
    return text.replace("-", "\N{MINUS SIGN}")
