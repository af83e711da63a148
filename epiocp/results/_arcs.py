"""The arcs of a control: the stretches on each bound and between them, without what the optimiser and its mesh add.

| What the samples show | What it is taken for |
|---|---|
| A departure from a bound that the cost does not feel, or no figure shows | Residue: the control is on the bound |
| A brief stay on a bound that the control does not press against | Chatter, or its value at the start or the end |
| Such a stay, if the control jumps to or from it at an impulse or a break | An arc on the bound |
| A longer such stay, which the control only fades into | The tail of an interior arc |
| A brief passage from one bound to the other, which H does not explain | A jump |
"""

from __future__ import annotations

from enum import Enum
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ._junctions import LONGEST_SMEAR, SampledControl
from ._resting import ON_BOUND

_INVISIBLE = 1e-3  # of a control's range: the solver may leave it this far from the minimiser of H
_PLAINLY_VISIBLE = 0.25  # of the gap between its bounds
# A control presses on a bound if its switching function is this share of its terms there. Errors in the costates
# are smaller. The integral must matter too, since they are largest at single points.
_LEAST_PRESSURE = 1e-3
_LEAST_TOTAL_PRESSURE = 1e-6
# Shares of the horizon, for a stay on a bound that the control does not press against.
_SHORTEST_STAY = 0.01
_LONGEST_CHATTER = 0.05  # on a singular arc, where H does not determine the control


class Place(Enum):
    LOWER = "lower"
    UPPER = "upper"
    INTERIOR = "interior"


class Arc(NamedTuple):
    place: Place
    bound: float  # NaN in the interior
    first: int  # of the samples
    last: int

    @property
    def samples(self) -> slice:
        return slice(self.first, self.last + 1)


def arcs_of(control: SampledControl) -> list[Arc]:
    """In order. A jump from one bound to the other may leave a few samples out."""
    sampled = _as_sampled(control)
    arcs = _merged([_without_residue(control, sampled, index) for index in range(len(sampled))])
    arcs = _without_smears(control, arcs)
    arcs = _merged([arc if _is_real(control, arcs, index) else _as_interior(arc) for index, arc in enumerate(arcs)])
    # What was chatter may prove to be residue, or a smear.
    arcs = _merged([_without_residue(control, arcs, index) for index in range(len(arcs))])
    arcs = _without_smears(control, arcs)
    return _merged([_in_its_place(arc, sampled) for arc in arcs])


def _as_sampled(control: SampledControl) -> list[Arc]:
    tolerance = ON_BOUND * control.range
    bounds = {Place.LOWER: control.lower, Place.UPPER: control.upper, Place.INTERIOR: np.nan}
    places = np.full(len(control.u), Place.INTERIOR)
    places[control.u >= control.upper - tolerance] = Place.UPPER
    places[control.u <= control.lower + tolerance] = Place.LOWER
    return _merged([Arc(place, bounds[place], sample, sample) for sample, place in enumerate(places)])


def _merged(arcs: list[Arc]) -> list[Arc]:
    """Neighbours in the same place become one."""
    runs = [list(run) for _, run in groupby(arcs, key=lambda arc: arc.place)]
    return [run[0]._replace(last=run[-1].last) for run in runs]


def _as_interior(arc: Arc) -> Arc:
    return arc._replace(place=Place.INTERIOR, bound=np.nan)


def _in_its_place(arc: Arc, sampled: list[Arc]) -> Arc:
    """An arc that never leaves a bound is on it, however brief. Chatter needs an interior arc to belong to."""
    for stay in sampled:
        if arc.place is Place.INTERIOR and stay.first <= arc.first and arc.last <= stay.last:
            return arc._replace(place=stay.place, bound=stay.bound)
    return arc


def _neighbours(arcs: list[Arc], index: int) -> list[Arc]:
    return arcs[max(index - 1, 0) : index] + arcs[index + 1 : index + 2]


def _without_residue(control: SampledControl, arcs: list[Arc], index: int) -> Arc:
    """The arc; or the same stretch on the bound that its neighbours are on, if it only seems to leave that."""
    arc = arcs[index]
    neighbours = _neighbours(arcs, index)
    if arc.place is not Place.INTERIOR or len({neighbour.place for neighbour in neighbours}) != 1:
        return arc
    resting = neighbours[0]._replace(first=arc.first, last=arc.last)
    excursion = np.abs(control.u[arc.samples] - resting.bound).max()
    if excursion <= _INVISIBLE * control.range:
        return resting
    # The minimiser of H is right however little it adds to the cost.
    if excursion > _PLAINLY_VISIBLE * (control.upper - control.lower) and control.follows_minimiser(arc.samples):
        return arc
    return resting if control.is_residue(arc.samples, resting.bound) else arc


def _is_real(control: SampledControl, arcs: list[Arc], index: int) -> bool:
    """Whether an arc is the optimum's, and not only the mesh's."""
    arc = arcs[index]
    if arc.place is Place.INTERIOR or _is_pressed(control, arc):
        return True
    # A short pulse of a bang-bang control hardly presses, but no chatter stands alone between two firm arcs.
    if _leads_to_pressed(control, arc, arcs[index + 1 :]) and _leads_to_pressed(control, arc, arcs[:index][::-1]):
        return True
    start = control.t[0]
    end = control.t[-1]
    approaches = []
    if arc.first > 0:
        approaches.append(control.approach(arc.first, arc.bound, direction=1))
        start = approaches[-1].time
    if arc.last < len(control.t) - 1:
        approaches.append(control.approach(arc.last, arc.bound, direction=-1))
        end = approaches[-1].time
    if beyond := control.across_breaks(arc.samples, arc.bound):
        # The break times this stay, and the mesh does not. One of no length counts only if it leads to the other bound.
        return end > start or any(control.is_on_bound(value) for value in beyond)
    may_chatter = len(approaches) == 2 and not control.follows_minimiser(arc.samples)
    shortest = _LONGEST_CHATTER if may_chatter else _SHORTEST_STAY
    is_long = control.is_held or end - start >= shortest * control.span
    return is_long and any(approach.is_sharp for approach in approaches)


def _leads_to_pressed(control: SampledControl, arc: Arc, others: list[Arc]) -> bool:
    """Whether the `others` on one side begin with a pressed arc, after at most a ramp that is briefer than `arc`."""
    if not others:
        return True
    if others[0].place is Place.INTERIOR and _duration(control, others[0]) < _duration(control, arc):
        others = others[1:]
    return bool(others) and others[0].place not in (arc.place, Place.INTERIOR) and _is_pressed(control, others[0])


def _duration(control: SampledControl, arc: Arc) -> float:
    return float(control.t[arc.last] - control.t[arc.first])


def _is_pressed(control: SampledControl, arc: Arc) -> bool:
    """Whether H would fall if the control could pass the bound."""
    weights = control.weights[arc.samples]
    outwards = 1 if arc.place is Place.LOWER else -1
    pressure = outwards * weights @ control.switching[arc.samples]
    terms = np.nan_to_num(control.gross, posinf=0.0)
    over_horizon = control.weights @ terms
    over_arc = max(weights @ terms[arc.samples], over_horizon * weights.sum() / control.span)
    return bool(pressure > max(_LEAST_PRESSURE * over_arc, _LEAST_TOTAL_PRESSURE * over_horizon))


def _without_smears(control: SampledControl, arcs: list[Arc]) -> list[Arc]:
    return [arc for index, arc in enumerate(arcs) if not _is_smeared_jump(control, arcs, index)]


def _is_smeared_jump(control: SampledControl, arcs: list[Arc], index: int) -> bool:
    """Whether an arc only leads from one bound to the other, where the optimum jumps."""
    arc = arcs[index]
    if {neighbour.place for neighbour in _neighbours(arcs, index)} != {Place.LOWER, Place.UPPER}:
        return False
    if arc.place is not Place.INTERIOR or not control.is_pointwise or control.follows_minimiser(arc.samples):
        return False
    return _duration(control, arc) <= LONGEST_SMEAR * control.span
