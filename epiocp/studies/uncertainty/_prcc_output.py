"""The output that a user gives to `ep.prcc`: a Series by draw, or a frame with a row per time and a column per draw."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError

_SERIES_FORM = "The output must be a Series with a number for each draw, such as ensemble.peak(I)"
_FRAME_FORM = "An output over time must have a row per time and a column per draw, as ensemble.evaluate(I) has"
_WHY_IT_FAILED = "ensemble.to_frame() says why a draw failed; to leave such draws out, give"
TIME_NAMES = ("t", "date")  # of the index of our own frames over time


def read_series(output: Any, labels: pd.Index) -> pd.Series:
    """A finite number for each of some of the draws."""
    series = _as_series(output, labels)
    _check_labels(series.index, labels, _SERIES_FORM)
    _check_dtype(series.dtype, _SERIES_FORM)
    numbers = series.astype(float)
    not_finite = numbers.index[~np.isfinite(numbers)]
    if len(not_finite):
        first = not_finite[0]
        raise ModelError(
            f"The output is {numbers[first]} in draw {first}, and not finite in {len(not_finite):,} in all. "
            f"{_WHY_IT_FAILED} output.dropna()."
        )
    return numbers


def read_frame(output: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """A finite number at each time, for each of some of the draws."""
    if output.empty:
        raise ModelError(f"{_FRAME_FORM}, but it has {len(output)} rows and {output.shape[1]} columns.")
    if output.columns.nlevels > labels.nlevels:
        raise ModelError(
            f"{_FRAME_FORM} for one expression, but it holds a group. "
            f"Give one member, as in output[{output.columns[0][0]!r}], or evaluate their sum."
        )
    _check_orientation(output, labels)
    _check_labels(output.columns, labels, _FRAME_FORM)
    _check_times(output.index)
    for dtype in set(output.dtypes):
        _check_dtype(dtype, _FRAME_FORM)
    numbers = pd.DataFrame(output.to_numpy(dtype=float, na_value=np.nan), output.index, output.columns)
    _check_finite(numbers)
    return numbers


def time_text(time: Any) -> str:
    """A row's label, for a sentence."""
    if isinstance(time, int | float | np.number):
        return f"t = {time:g}"
    return str(time).removesuffix(" 00:00:00")


def _as_series(output: Any, labels: pd.Index) -> pd.Series:
    if isinstance(output, pd.Series):
        return output
    if not isinstance(output, list | tuple | np.ndarray) or np.asarray(output, dtype=object).ndim != 1:
        raise ModelError(
            f"{_SERIES_FORM}, or a frame with a row per time and a column per draw, not a {type(output).__name__}."
        )
    if len(output) != len(labels):
        raise ModelError(f"There are {len(labels):,} draws, but the output has {len(output):,} values.")
    return pd.Series(output, labels)


def _are_draws(given: pd.Index, labels: pd.Index) -> np.ndarray:
    return given.to_flat_index().isin(labels.to_flat_index())


def _check_labels(given: pd.Index, labels: pd.Index, form: str) -> None:
    if given.has_duplicates:
        repeated = given[given.duplicated()][0]
        raise ModelError(f"{form}, but it has two for draw {repeated}.")
    unknown = given[~_are_draws(given, labels)]
    if len(unknown):
        is_number_as_text = isinstance(unknown[0], str) and unknown[0].isdigit()
        hint = " It is text, as when read from a file." if is_number_as_text else ""
        raise ModelError(f"{form}, but its label `{unknown[0]}` is not that of a draw.{hint}")


def _check_dtype(dtype: Any, form: str) -> None:
    if dtype.kind not in "biuf":
        raise ModelError(f"{form}, but it holds {dtype}.")


def _check_orientation(output: pd.DataFrame, labels: pd.Index) -> None:
    """Whole times look like the numbers of draws, so a transposed frame could pass, and give nonsense."""
    if _is_named_as_time(output.index, labels):
        return
    has_more_draws_in_rows = _count_draws(output.index, labels) > _count_draws(output.columns, labels)
    if _is_named_as_time(output.columns, labels) or has_more_draws_in_rows:
        raise ModelError(
            "The output must be a Series by draw, or a frame with a row per time and a column per draw, "
            "not a DataFrame with a row per draw. Give one of its columns, or output.T if they are times. "
            'If its rows are times after all, say so with output.rename_axis("t").'
        )


def _is_named_as_time(index: pd.Index, labels: pd.Index) -> bool:
    return index.name in TIME_NAMES and index.name != labels.name


def _count_draws(index: pd.Index, labels: pd.Index) -> int:
    """How many draws `index` lists; 0 if it lists anything else. The time 1.0 is not draw 1."""
    floats_for_whole_numbers = index.dtype.kind == "f" and labels.dtype.kind in "iu"
    if floats_for_whole_numbers or not _are_draws(index, labels).all():
        return 0
    return len(index)


def _check_times(index: pd.Index) -> None:
    kinds = ("integer", "floating", "mixed-integer-float", "datetime64", "datetime", "date", "period")
    if index.inferred_type not in kinds or index.hasnans:
        raise ModelError(f"{_FRAME_FORM}, but its rows are not all labelled by numbers or dates: `{index[0]}`, ...")


def _check_finite(numbers: pd.DataFrame) -> None:
    is_missing = ~np.isfinite(numbers.to_numpy())
    failed = numbers.columns[is_missing.all(axis=0)]
    if len(failed):
        raise ModelError(
            f"The output has no value in draw {failed[0]}, and none in {len(failed):,} in all. "
            f'{_WHY_IT_FAILED} output.dropna(axis=1, how="all").'
        )
    if is_missing.any():
        row, column = np.argwhere(is_missing)[0]
        raise ModelError(
            f"The output is {numbers.iloc[row, column]} at {time_text(numbers.index[row])} in draw "
            f"{numbers.columns[column]}, and not finite in some draw at {is_missing.any(axis=1).sum():,} of its times. "
            "A draw has no value after its final time. To leave out the times with a NaN, give output.dropna()."
        )
