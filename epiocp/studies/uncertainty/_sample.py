"""`ep.sample`: draws of uncertain values, by Latin hypercube.

Each column gets one probability in each of n equal strata of [0, 1], in an order of its own. Its inverse distribution
function turns those into values.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._values import count, number
from ...results.ensemble._draws import MAX_DRAWS
from ...search._sampler import latin_hypercube

_MOST_CELLS = 100_000_000  # draws times columns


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
    distributions = _read_ranges(ranges)
    most_draws = min(MAX_DRAWS, _MOST_CELLS // len(distributions))
    if count(n, "The number of draws") > most_draws:
        raise ModelError(f"{n:,} draws are asked for; the limit is {most_draws:,}.")
    _check_seed(seed)

    probabilities = latin_hypercube(int(n), len(distributions), np.random.default_rng(seed))
    columns = {}
    for j, (name, given) in enumerate(distributions.items()):
        quantiles = _distribution_quantiles if _is_distribution(given) else _uniform_quantiles
        columns[name] = quantiles(name, given, probabilities[:, j])
    return pd.DataFrame(columns)


def _read_ranges(ranges: Any) -> dict[str, Any]:
    """By column, its range or its distribution."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise ModelError('ep.sample needs a dict of ranges or distributions by name, such as {"beta": (0.4, 0.6)}.')
    distributions = {}
    for key, given in ranges.items():
        for name, distribution in _columns_of(key, given).items():
            if name in distributions:
                raise ModelError(f"`{name}` is given two ranges.")
            distributions[name] = distribution
    return distributions


def _columns_of(key: Any, given: Any) -> dict[str, Any]:
    """One column, or one for each member of a group."""
    name = str(key) if isinstance(key, Expr) and key.op == "symbol" else key
    if not isinstance(name, str):
        raise ModelError(f'The keys of ep.sample are names, as in {{"beta": (0.4, 0.6)}}, and `{key}` is not text.')
    if _is_list(given) and len(given) and all(_is_list(member) or _is_distribution(member) for member in given):
        return {f"{name}[{index}]": member for index, member in enumerate(given)}
    return {name: given}


def _is_list(given: Any) -> bool:
    return isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _is_distribution(given: Any) -> bool:
    """SciPy's frozen distributions have `ppf`, and its newer random variables have `icdf`."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def _check_seed(seed: Any) -> None:
    if seed is None or isinstance(seed, np.random.Generator):
        return
    if not isinstance(seed, numbers.Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise ModelError(f"`seed` must be a whole number, 0 or more, not `{seed!r}`.")


def _distribution_quantiles(name: str, distribution: Any, probabilities: np.ndarray) -> np.ndarray:
    refusal = (
        f"The distribution of `{name}` gives no numbers. It needs valid parameters, each a single number, "
        "as in scipy.stats.gamma(25, scale=0.01)."
    )
    inverse_cdf = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        values = np.asarray(inverse_cdf(probabilities), dtype=float)
    except (TypeError, ValueError):
        raise ModelError(refusal) from None
    if values.shape != probabilities.shape or not np.isfinite(values).all():
        raise ModelError(refusal)
    return values


def _uniform_quantiles(name: str, ends: Any, probabilities: np.ndarray) -> np.ndarray:
    if not _is_list(ends) or len(ends) != 2:
        raise ModelError(
            f"`{name}` needs a range such as (0.4, 0.6) or a SciPy distribution, not `{ends!r}`. "
            "Set a value that is certain with problem.with_values."
        )
    what = f"Each end of the range of `{name}`"
    lower = number(ends[0], what)
    upper = number(ends[1], what)
    if lower > upper:
        raise ModelError(f"The range of `{name}` is crossed: its lower end, {lower:g}, is above its upper, {upper:g}.")
    return lower + probabilities * (upper - lower)
