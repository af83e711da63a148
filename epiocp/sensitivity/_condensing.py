"""Static condensation: the states inside each interval, eliminated.

The equations of one interval read only a few unknowns from outside it: the state that it begins with, any delayed
states, and its own decisions. Solving for its points in terms of those leaves a program that is several times
smaller, and as sparse. The intervals are independent, and so within each are states that never meet, as those of two
draws of the parameters. One solve serves all these blocks.

With the linearised equations split as  E x + F w = 0,  where E has the entries within an interval and w are the
outside unknowns, the states are x = −E⁻¹ F w. Each block reads few of w, so F is packed into a few columns, or slots.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._factors import factorised
from ._linearisation import Linearisation


class Condensation:
    """The condensation along the columns of `directions`, for a transcription with so many `intervals`.

    The unknowns that are left are the `linking` states, which another interval reads, and then the directions.
    `interval_width` is the most of them that one interval reads, and `block_width` the most that one block does.
    """

    def __init__(self, linearisation: Linearisation, directions: Any, intervals: int) -> None:
        self._directions = directions
        self._state_count = linearisation.nlp.states
        states_per_interval = self._state_count // intervals
        by_direction = linearisation.equations_by_decision @ directions
        equations = sparse.hstack([linearisation.equations_by_state, by_direction], format="coo")
        self._column_count = equations.shape[1]

        rows, columns = equations.coords
        inside = rows // states_per_interval == columns // states_per_interval
        shape = (self._state_count, self._state_count)
        self._inside = sparse.csc_array((equations.data[inside], (rows[inside], columns[inside])), shape)  # E
        self._block_count, self._block_of_state = connected_components(self._inside, directed=False)
        self._outside_rows = rows[~inside]  # of the entries of F
        self._outside_values = equations.data[~inside]

        # A "read" is a block and an outside unknown that it depends on. Each gets a slot in its block.
        reads_shape = (self._block_count, self._column_count)
        by_entry = np.ravel_multi_index((self._block_of_state[self._outside_rows], columns[~inside]), reads_shape)
        reads, first_entries, read_of_entry = np.unique(by_entry, return_index=True, return_inverse=True)
        self._read_blocks, self._read_columns = np.unravel_index(reads, reads_shape)
        self._read_intervals = self._outside_rows[first_entries] // states_per_interval
        self._read_slots = np.arange(len(reads)) - np.searchsorted(self._read_blocks, self._read_blocks)
        self._outside_slots = self._read_slots[read_of_entry]

        self.linking = np.unique(self._read_columns[self._read_columns < self._state_count])
        self.linking_intervals = self.linking // states_per_interval
        self.block_width = int(self._read_slots.max(initial=0)) + 1
        reads_of_intervals = np.unique(self._read_intervals.astype(np.int64) * self._column_count + self._read_columns)
        self.interval_width = int(np.bincount(reads_of_intervals // self._column_count).max(initial=1))

    def stages(self, default: np.ndarray) -> np.ndarray:
        """By unknown that is left, the first interval whose states it decides.

        A direction that decides none gets its `default`.
        """
        stages = np.append(self.linking_intervals, default)
        # Backwards, so that the earliest interval is assigned last.
        reads = np.flatnonzero(self._read_columns >= self._state_count)[::-1]
        directions = self._read_columns[reads] - self._state_count
        stages[len(self.linking) + directions] = self._read_intervals[reads]
        return stages

    def basis(self) -> Any:
        """The sparse matrix from the unknowns that are left to all those of the transcription."""
        packed = np.zeros((self._state_count, self.block_width))
        packed[self._outside_rows, self._outside_slots] = self._outside_values
        responses = -factorised(self._inside).solve(packed)

        remaining = np.append(self.linking, np.arange(self._state_count, self._column_count))
        unknown_in_slot = np.zeros((self._block_count, self.block_width), dtype=int)
        unknown_in_slot[self._read_blocks, self._read_slots] = np.searchsorted(remaining, self._read_columns)
        state, slot = np.nonzero(responses)
        unknown = unknown_in_slot[self._block_of_state[state], slot]
        states = sparse.csr_array((responses[state, slot], (state, unknown)), (self._state_count, len(remaining)))

        zeros = sparse.csr_array((self._directions.shape[0], len(self.linking)))
        decisions = sparse.hstack([zeros, self._directions])
        return sparse.vstack([states, decisions], format="csr")
