"""What an ensemble's figures share: the title, a panel's colours, and the bounds and caps that hold for all draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ..figures._curves import Curves, has_colour_bar
from ..figures._style import BLUE, VERMILION, colours, distinct_styles
from ._data import EnsembleData
from ._draws import varied_columns


@dataclass(eq=False)
class DrawCurves(Curves):
    """One panel's curves in an ensemble. Its `bounds` and `limits` are only those that all draws share."""

    drawn_names: set[str]  # of the symbols and groups that differ by draw

    @property
    def bounds(self) -> np.ndarray:
        model = self.result.definition.model
        roots = []
        for name in self.controls:
            control = model.controls[name]
            roots += [model.symbols[name], control.lower, control.upper]
        is_shared = self._is_shared([root for root in roots if root is not None])
        return super().bounds if is_shared else np.zeros(0)

    def limits(self) -> Iterator[pd.Series]:
        return (limit for limit in super().limits() if self._is_shared_limit(limit))

    def own_limits(self) -> Iterator[pd.Series]:
        """The others, as they are in the draw `result`."""
        return (limit for limit in super().limits() if not self._is_shared_limit(limit))

    def _is_shared_limit(self, limit: pd.Series) -> bool:
        constraints = self.result.definition.constraints.values()
        sides = {str(side): side for constraint in constraints for side in (constraint.left, constraint.right)}
        return self._is_shared([sides[limit.name]])

    def _is_shared(self, roots: list[Expr]) -> bool:
        names = {symbol.name for symbol in symbols(roots)}
        groups = {name.partition("[")[0] for name in names}
        return self.drawn_names.isdisjoint(names | groups)


def drawn_names(ensemble: EnsembleData) -> set[str]:
    """The symbols and groups that differ by draw. A control is among them if one of its settings does."""
    return {name.partition(".")[0] for name in varied_columns(ensemble.draws)}


def curve_styles(curves: Curves) -> list[dict[str, Any]]:
    """A style for each curve of a panel, with its label if a legend is to name it."""
    keys = curves.panel.keys
    if len(keys) == 1:
        return [{"color": VERMILION if curves.controls else BLUE}]
    if has_colour_bar(curves.panel):
        return [{"color": colour} for colour in colours(len(keys))]
    return [style | {"label": key} for style, key in zip(distinct_styles(len(keys)), keys, strict=True)]


def figure_title(ensemble: EnsembleData) -> str:
    simulated_count = len(ensemble) - len(ensemble.failures)
    return f"{ensemble.definition.model.name}, {draws_text(simulated_count)}"


def draws_text(count: int) -> str:
    return "1 draw" if count == 1 else f"{count:,} draws"
