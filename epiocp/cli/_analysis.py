"""The text of `epiocp analyze`."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._errors import EpiocpError, ModelError, warn
from ..modeling.models._model import Model
from ..results import _summary
from ._output import table

_INDICES = "Sensitivity indices"
_WIDTH = 100
_TIED_DECIMALS = 9  # indices that agree to so many keep the model's order


class _Section(NamedTuple):
    title: str
    compute: Callable[..., Any]
    text: Callable[[Any], str]


def print_analysis(model: Model, time: float | None, period: float | None) -> pd.Series | None:
    """Print each section, or why it does not apply. Returns the sensitivity indices, if there are any."""
    from ..analysis.equilibria._equilibria import equilibria
    from ..analysis.reproduction._reproduction import periodic_r0, r0, r0_formula, sensitivity_indices

    sections = [
        _Section("R0", r0, " {:.8g}".format),
        _Section("R0 formula", r0_formula, " {}".format),
        _Section(_INDICES, sensitivity_indices, _indices_text),
        _Section("Equilibria", equilibria, _equilibria_text),
    ]
    if period is not None:
        # The formula and the equilibria would be those of another model, without its seasons and impulses.
        sections = [
            _Section("Periodic R0", partial(periodic_r0, period=period), " {:.8g}".format),
            _Section(_INDICES, partial(sensitivity_indices, period=period), _indices_text),
        ]
    at = None if time is None else {"t": time}
    when = "" if time is None else f", at t = {time:.10g}"
    print(f"Analysis of {model.name}{when}")

    results = {}
    reasons: list[str] = []
    for section in sections:
        try:
            with _warnings_reworded():
                results[section.title] = section.compute(model, at=at)
        except EpiocpError as error:
            is_repeated = bool(reasons) and reasons[-1] == str(error)
            print(f"{section.title}: not available. {'The reason is the same.' if is_repeated else error}")
            reasons.append(str(error))
        else:
            print(f"{section.title}:{section.text(results[section.title])}")
    if not results:
        raise ModelError(f"No part of the analysis applies. {reasons[0]}")
    return results.get(_INDICES)


@contextmanager
def _warnings_reworded() -> Iterator[None]:
    """Each function warns of the same omissions under its own name. Reworded alike, they print once."""
    from ..analysis.autonomous._omissions import ChangingRatesLeftOut, ImpulsesLeftOut

    with warnings.catch_warnings(record=True) as caught:
        yield
    for record in caught:
        warning = record.message
        if isinstance(warning, ChangingRatesLeftOut):
            warn(f"No --period is given. {warning.finding('the analysis')} Choose the time with --time.")
        elif isinstance(warning, ImpulsesLeftOut):
            warn(f"No --period is given. {warning.finding('The analysis')}")
        else:
            warn(str(warning))


def _indices_text(indices: pd.Series) -> str:
    """The largest first, and those that are 0 together at the end."""
    nonzero = indices[indices != 0]
    ranked = nonzero.sort_values(key=lambda values: values.abs().round(_TIED_DECIMALS), ascending=False, kind="stable")
    rows = [(name, f"{value:+.7g}") for name, value in ranked.items()]
    zero_lines = textwrap.wrap(", ".join(indices.index[indices == 0]), _WIDTH, initial_indent="0 for ")
    return "\n  ".join([_summary.text("", rows), *zero_lines])


def _equilibria_text(frame: pd.DataFrame) -> str:
    """A column for each equilibrium, headed by its kind and its stability."""
    if frame.empty:
        return " none found"
    states = frame.columns.drop(["kind", "stable"])
    columns = [["", "", *states]]
    for _, equilibrium in frame.iterrows():
        stability = "stable" if equilibrium["stable"] else "unstable"
        levels = ["keeps changing" if pd.isna(level) else f"{level:,.8g}" for level in equilibrium[states]]
        columns.append([equilibrium["kind"], stability, *levels])
    rows = zip(*columns, strict=True)
    return "\n" + textwrap.indent(table(rows), "  ")
