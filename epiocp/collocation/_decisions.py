"""What is chosen, as finitely many numbers ζ: the splines' coefficients, the free values, the shifts and the lifts.

The unknowns of a transcription that are not states are linear in these. So are their own limits: bounds, each
control's `max_change`, and how far the arcs between the switches may stretch.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..modeling._structure import free_values
from ..simulation._piecewise import Piecewise
from ._sparse import Entries
from ._spline import Spline
from ._transcription import Transcription

_SHORTEST = 0.02  # the factor by which an arc may shrink in one program


class Decisions:
    """`values` is ζ at the transcription's guess. `coefficients`, `free`, `shifts` and `lifts` give places in it.

    The limits are `lower` ≤ ζ ≤ `upper`, and `rows` @ ζ ≤ `ceilings`. `basis` @ ζ are the transcription's unknowns
    after the states. `window` holds the earliest and the latest final time. No arc may grow by more than the factor
    `stretch`, beyond which its mesh would no longer suit it.
    """

    def __init__(
        self, transcription: Transcription, spline: Spline, window: tuple[float, float], stretch: float
    ) -> None:
        self.transcription = transcription
        self.spline = spline
        self._follow = transcription.choices.motion.follow[transcription.mesh.nearest_edge(spline.pieces.edges)]
        lifts = transcription.lifts[transcription.lifts >= 0]
        others = np.concatenate([transcription.free, transcription.shifts, lifts])
        self.count = spline.count + len(others)
        ends = np.cumsum([spline.count, len(transcription.free), len(transcription.shifts)])
        self.coefficients, self.free, self.shifts, self.lifts = np.split(np.arange(self.count), ends)

        first = transcription.x.size
        entries = Entries()
        spline.add_to(entries, transcription.mesh, transcription.u - first)
        entries.add(others - first, np.arange(spline.count, self.count))
        self.basis = entries.matrix(len(transcription.z) - first, self.count)

        self.lower, self.upper = self._bounds(window)
        self.values = np.append(spline.fitted(transcription.guess.controls), transcription.z[others]).clip(
            self.lower, self.upper
        )
        self.rows, self.ceilings = self._linear_limits(stretch)

    def _bounds(self, window: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        definition = self.transcription.definition
        p = self.transcription.guess.p
        bounds = np.array([[-np.inf], [np.inf]]).repeat(self.count, axis=1)
        bounds[:, self.coefficients] = np.array(definition.bounds(p))[:, self.spline.controls]
        free = list(definition.free.values())[: len(free_values(definition))]
        bounds[:, self.free] = [[value.lower for value in free], [value.upper for value in free]]
        bounds[0, self.lifts] = 0
        if "final_time" in definition.free:
            bounds[:, self.shifts[-1]] = np.subtract(window, p[-1])
        return bounds[0], bounds[1]

    def _linear_limits(self, stretch: float) -> tuple[Any, np.ndarray]:
        definition = self.transcription.definition
        spline = self.spline
        motion = self.transcription.choices.motion
        entries = Entries()

        # ±(cᵣ − cᵣ₋₁) ≤ the limit. For a gradual control, that grows with the width of the interval.
        later = spline.neighbours
        later = later[np.isfinite(definition.max_changes[spline.controls[later]])]
        controls = spline.controls[later]
        pieces = spline.owners[later]
        held = definition.held[controls]
        rates = np.where(held, 0, definition.max_changes[controls] / (spline.orders[pieces, controls] - 1 + held))
        limits = np.where(held, definition.max_changes[controls], rates * spline.pieces.widths[pieces])
        rows = np.arange(2 * len(later)).reshape(2, -1)
        signs = np.array([[1], [-1]])
        entries.add(rows, later, signs)
        entries.add(rows, later - 1, -signs)
        entries.add(rows[..., None], self.shifts, -rates[:, None] * np.diff(self._follow, axis=0)[pieces])

        # The relative growth of each arc that moves.
        growth = motion.growth(self.transcription.mesh)
        growth = growth[growth.any(axis=1) & np.isfinite(stretch)]
        arcs = rows.size + np.arange(2 * len(growth)).reshape(2, -1)
        entries.add(arcs[..., None], self.shifts, signs[..., None] * growth)
        ceilings = np.concatenate([limits, limits, np.repeat([stretch - 1, 1 - _SHORTEST], len(growth))])
        return entries.matrix(len(ceilings), self.count), ceilings

    def policy(self, values: np.ndarray) -> Piecewise:
        """The controls that ζ stands for."""
        transcription = self.transcription
        edges = self.spline.pieces.edges + self._follow @ values[self.shifts]
        bounds = transcription.definition.bounds(transcription.guess.p)
        return self.spline.curve(values[self.coefficients], edges, bounds)
