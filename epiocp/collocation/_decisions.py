"""What is chosen, as one vector ζ: the splines' coefficients, the free values, the shifts and the lifts.

The unknowns of a transcription that are not states are linear in these. So are their own limits: bounds, each
control's `max_change`, and how far the arcs between the switches may stretch.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simulation._piecewise import Piecewise
from ._sparse import Entries
from ._spline import Spline
from ._transcription import Transcription

_SHORTEST_ARC = 0.02  # of its length: as far as an arc may shrink in one program
_BOTH_SIGNS = np.array([[1], [-1]])  # a limit on each side is two rows


class Decisions:
    """`values` is ζ at the transcription's guess. `coefficients`, `free`, `shifts` and `lifts` give places in it.

    The limits are `lower` ≤ ζ ≤ `upper`, and `rows` @ ζ ≤ `ceilings`. `basis` @ ζ are the transcription's unknowns
    after the states. `final_time_bounds` are the earliest and the latest final time. No arc may grow by more than the
    factor `max_arc_growth`, beyond which its mesh would no longer suit it.
    """

    def __init__(
        self,
        transcription: Transcription,
        spline: Spline,
        final_time_bounds: tuple[float, float],
        max_arc_growth: float,
    ) -> None:
        self.transcription = transcription
        self.spline = spline
        piece_edges = transcription.mesh.nearest_edge(spline.pieces.edges)
        self._edges_by_shift = transcription.discretisation.motion.edges_by_shift[piece_edges]

        # All but the coefficients are unknowns of the transcription as they stand.
        lifts = transcription.lifts[transcription.lifts >= 0]
        plain_unknowns = np.concatenate([transcription.free, transcription.shifts, lifts])
        self.count = spline.count + len(plain_unknowns)
        ends = np.cumsum([spline.count, len(transcription.free), len(transcription.shifts)])
        self.coefficients, self.free, self.shifts, self.lifts = np.split(np.arange(self.count), ends)
        self.basis = self._basis(plain_unknowns)

        self.lower, self.upper = self._bounds(final_time_bounds)
        guess = np.append(spline.fitted(transcription.guess.controls), transcription.z[plain_unknowns])
        self.values = guess.clip(self.lower, self.upper)

        entries = Entries()
        change_ceilings = self._add_max_changes(entries)
        arc_ceilings = self._add_arc_lengths(entries, max_arc_growth, first_row=len(change_ceilings))
        self.ceilings = np.concatenate([change_ceilings, arc_ceilings])
        self.rows = entries.matrix(len(self.ceilings), self.count)

    def policy(self, values: np.ndarray) -> Piecewise:
        """The controls that ζ stands for."""
        transcription = self.transcription
        edges = self.spline.pieces.edges + self._edges_by_shift @ values[self.shifts]
        bounds = transcription.definition.bounds(transcription.guess.p)
        return self.spline.curve(values[self.coefficients], edges, bounds)

    def _basis(self, plain_unknowns: np.ndarray) -> Any:
        transcription = self.transcription
        state_count = transcription.x.size
        entries = Entries()
        self.spline.add_to(entries, transcription.mesh, transcription.u - state_count)
        entries.add(plain_unknowns - state_count, np.arange(self.spline.count, self.count))
        return entries.matrix(len(transcription.z) - state_count, self.count)

    def _bounds(self, final_time_bounds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        definition = self.transcription.definition
        p = self.transcription.guess.p
        lower = np.full(self.count, -np.inf)
        upper = np.full(self.count, np.inf)

        control_lower, control_upper = definition.bounds(p)
        lower[self.coefficients] = control_lower[self.spline.controls]
        upper[self.coefficients] = control_upper[self.spline.controls]

        free_values = [value for name, value in definition.free.items() if name != "final_time"]
        lower[self.free] = [value.lower for value in free_values]
        upper[self.free] = [value.upper for value in free_values]

        lower[self.lifts] = 0
        if "final_time" in definition.free:
            earliest, latest = final_time_bounds
            lower[self.shifts[-1]] = earliest - p[-1]
            upper[self.shifts[-1]] = latest - p[-1]
        return lower, upper

    def _add_max_changes(self, entries: Entries) -> np.ndarray:
        """Add the rows ±(cᵣ − cᵣ₋₁) ≤ a ceiling, for neighbouring coefficients. Returns the ceilings.

        For a held control the ceiling is its `max_change`. For a gradual one with k coefficients on a piece of width
        h, it is `max_change` × h / (k − 1), and h moves with the shifts.
        """
        definition = self.transcription.definition
        spline = self.spline
        neighbours = spline.neighbours
        later = neighbours[np.isfinite(definition.max_changes[spline.controls[neighbours]])]
        controls = spline.controls[later]
        pieces = spline.owners[later]
        held = definition.held[controls]
        max_changes = definition.max_changes[controls]

        differences_in_piece = (spline.orders[pieces, controls] - 1).clip(min=1)
        ceilings_by_width = np.where(held, 0, max_changes / differences_in_piece)
        ceilings = np.where(held, max_changes, ceilings_by_width * spline.pieces.widths[pieces])
        widths_by_shift = np.diff(self._edges_by_shift, axis=0)[pieces]

        rows = np.arange(2 * len(later)).reshape(2, -1)
        entries.add(rows, later, _BOTH_SIGNS)
        entries.add(rows, later - 1, -_BOTH_SIGNS)
        entries.add(rows[..., None], self.shifts, -ceilings_by_width[:, None] * widths_by_shift)
        return np.tile(ceilings, 2)

    def _add_arc_lengths(self, entries: Entries, max_arc_growth: float, first_row: int) -> np.ndarray:
        """Add the rows that limit the relative growth of each arc that moves. Returns their ceilings."""
        if not np.isfinite(max_arc_growth):
            return np.zeros(0)
        growth = self.transcription.discretisation.motion.growth(self.transcription.mesh)
        growth = growth[growth.any(axis=1)]
        rows = first_row + np.arange(2 * len(growth)).reshape(2, -1)
        entries.add(rows[..., None], self.shifts, _BOTH_SIGNS[..., None] * growth)
        return np.repeat([max_arc_growth - 1, 1 - _SHORTEST_ARC], len(growth))
