"""The table of the times at which controls reach or leave their bounds.

`_arcs` says where each control is, sample by sample, and `_junctions` finds the time between two of its arcs.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from .._interrupts import interruptible
from ..modeling.expressions._calendar import as_dates
from ._arcs import Arc, Place, arcs_of
from ._junctions import Junction, SampledControl
from ._solution_data import SolutionData
from ._switching import Switching

_COLUMNS = {"control": str, "t": float, "before": float, "after": float, "leaves": str, "enters": str}


@interruptible()
def switch_table(solution: SolutionData) -> pd.DataFrame:
    definition = solution.definition
    rows = []
    if definition.controls:
        switching = Switching(solution)
        for column, name in enumerate(definition.controls):
            for junction, left, entered in _switches(SampledControl(switching, column)):
                rows.append((name, *junction, left.value, entered.value))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    table = table.sort_values("t", kind="stable", ignore_index=True)
    if definition.calendar is not None:
        table["date"] = as_dates(table["t"], definition.calendar)
    return table


def _switches(control: SampledControl) -> list[tuple[Junction, Place, Place]]:
    """Each with the place that the control leaves, and the one that it enters."""
    switches = []
    latest = control.t[0]
    for earlier, later in pairwise(arcs_of(control)):
        if earlier.place is Place.INTERIOR:
            junction = control.junction(later.first, later.bound, direction=1, interior=earlier.samples)
        elif later.place is Place.INTERIOR:
            junction = control.junction(earlier.last, earlier.bound, direction=-1, interior=later.samples)
        else:
            junction = _jump(control, earlier, later)
        # The two ends of a brief arc are timed apart, and may cross.
        latest = max(latest, junction.t)
        switches.append((junction._replace(t=latest), earlier.place, later.place))
    return switches


def _jump(control: SampledControl, earlier: Arc, later: Arc) -> Junction:
    """From one bound to the other. If it is smeared, its time is that which keeps the control's mean."""
    between = slice(earlier.last, later.first + 1)
    shares_before = (control.u[between] - later.bound) / (earlier.bound - later.bound)
    time = control.t[earlier.last] + np.trapezoid(shares_before, control.t[between])
    return Junction(float(time), earlier.bound, later.bound)
