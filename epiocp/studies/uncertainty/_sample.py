"""`ep.sample`: draws of uncertain values, by Latin hypercube."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._expression import Expr
from ...modeling._values import count, number
from ...results.ensemble._draws import MAX_DRAWS
from ...search._sampler import latin_hypercube

_MOST_NUMBERS = 100_000_000


def _is_list(given: Any) -> bool:
    return isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def _columns(key: Any, given: Any) -> Iterator[tuple[str, Any]]:
    """One column, or one for each member of a group."""
    name = str(key) if isinstance(key, Expr) and key.op == "symbol" else key
    if not isinstance(name, str):
        raise ModelError(f'The keys of ep.sample are names, as in {{"beta": (0.4, 0.6)}}, and `{key}` is not text.')
    if _is_list(given) and len(given) and all(_is_list(item) or _is_distribution(item) for item in given):
        yield from ((f"{name}[{index}]", item) for index, item in enumerate(given))
    else:
        yield name, given


def _values(name: str, given: Any, shares: np.ndarray) -> np.ndarray:
    """The quantiles of one range or distribution."""
    if _is_distribution(given):
        try:
            values = np.asarray((given.ppf if hasattr(given, "ppf") else given.icdf)(shares), dtype=float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape != shares.shape or not np.isfinite(values).all():
            raise ModelError(
                f"The distribution of `{name}` gives no numbers. It needs valid parameters, each a single number, "
                "as in scipy.stats.gamma(25, scale=0.01)."
            )
        return values
    if not _is_list(given) or len(given) != 2:
        raise ModelError(
            f"`{name}` needs a range such as (0.4, 0.6) or a SciPy distribution, not `{given!r}`. "
            "Set a value that is certain with problem.with_values."
        )
    lower, upper = (number(end, f"Each end of the range of `{name}`") for end in given)
    if lower > upper:
        raise ModelError(f"The range of `{name}` is crossed: its lower end, {lower:g}, is above its upper, {upper:g}.")
    return lower + shares * (upper - lower)


def sample(ranges: Mapping[str, Any], n: int, seed: int | None = 0) -> pd.DataFrame:
    """Draw uncertain values by Latin hypercube: each column has one value in each of `n` equally likely strata.

    Args:
        ranges: By name, a pair for a uniform range, or a SciPy distribution. A list of these gives each member
            of a group a column of its own.
        n: The number of draws, at most a million.
        seed: The same seed gives the same draws. `None` gives fresh ones.

    Returns:
        A frame with a row per draw and a column per name.

    Example:
        ep.sample({"beta": (0.4, 0.6), "gamma": scipy.stats.gamma(25, scale=0.01)}, 1000)
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise ModelError('ep.sample needs a dict of ranges or distributions by name, such as {"beta": (0.4, 0.6)}.')
    columns: dict[str, Any] = {}
    for name, given in (column for item in ranges.items() for column in _columns(*item)):
        if name in columns:
            raise ModelError(f"`{name}` is given two ranges.")
        columns[name] = given
    most = min(MAX_DRAWS, _MOST_NUMBERS // len(columns))
    if count(n, "The number of draws") > most:
        raise ModelError(f"{n:,} draws are asked for; the limit is {most:,}.")
    whole = isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (whole or seed is None or isinstance(seed, np.random.Generator)):
        raise ModelError(f"`seed` must be a whole number, 0 or more, not `{seed!r}`.")
    shares = latin_hypercube(int(n), len(columns), np.random.default_rng(seed))
    return pd.DataFrame({name: _values(name, columns[name], own) for name, own in zip(columns, shares.T, strict=True)})
