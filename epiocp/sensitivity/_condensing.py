"""The states inside each interval, eliminated: static condensation.

The equations of one interval read only a few unknowns from outside it: the state that it begins with, any delayed
states, and its own decisions. Solving for its points in terms of those leaves a program that is several times
smaller, and as sparse. The intervals are independent, and so within each are states that never meet, as those of two
draws of the parameters. One solve serves all these blocks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._factors import factorised
from ._linearisation import Linearisation


class Condensation:
    """Along the columns of `directions`, for a transcription with so many `intervals`.

    The unknowns that are left are the `kept` states, and then the directions. `width` is the most that one
    interval reads, and `block_width` the most that one block does.
    """

    def __init__(self, linearisation: Linearisation, directions: Any, intervals: int) -> None:
        by_state, by_decision = linearisation.equations
        self._directions = directions
        self._count = by_state.shape[0]
        self._size = self._count // intervals
        self._entries = sparse.hstack([by_state, by_decision @ directions], format="coo")
        rows, columns = self._entries.coords
        outside = self._outside = rows // self._size != columns // self._size
        inside = (self._entries.data[~outside], (rows[~outside], columns[~outside]))
        self._inside = sparse.csc_array(inside, (self._count, self._count))
        blocks, self._block_of = connected_components(self._inside, directed=False)

        # Each unknown that a block reads gets a slot in that block.
        shape = (blocks, self._entries.shape[1])
        pairs = np.ravel_multi_index((self._block_of[rows[outside]], columns[outside]), shape)
        pairs, firsts, self._pair_of = np.unique(pairs, return_index=True, return_inverse=True)
        self._readers, self._read = np.unravel_index(pairs, shape)
        self._slots = np.arange(len(pairs)) - np.searchsorted(self._readers, self._readers)
        self.block_width = int(self._slots.max(initial=0)) + 1
        self.kept = np.unique(self._read[self._read < self._count])
        self.kept_intervals = self.kept // self._size

        self._intervals = rows[outside][firsts] // self._size
        by_interval = np.unique(self._intervals.astype(np.int64) * shape[1] + self._read) // shape[1]
        self.width = int(np.bincount(by_interval).max(initial=1))

    def stages(self, otherwise: np.ndarray) -> np.ndarray:
        """By unknown, the first interval whose states it decides. For a direction that decides none, `otherwise`."""
        stages = np.append(self.kept_intervals, otherwise)
        places = np.flatnonzero(self._read >= self._count)[::-1]
        stages[self._read[places] - self._count + len(self.kept)] = self._intervals[places]
        return stages

    def basis(self) -> Any:
        """From the unknowns that are left to all those of the transcription."""
        entries = self._entries
        outside = self._outside
        pushes = np.zeros((self._count, self.block_width))
        pushes[entries.row[outside], self._slots[self._pair_of]] = entries.data[outside]
        responses = -factorised(self._inside).solve(pushes)

        left = np.append(self.kept, np.arange(self._count, entries.shape[1]))
        unknowns = np.zeros((self._block_of.max() + 1, self.block_width), dtype=int)
        unknowns[self._readers, self._slots] = np.searchsorted(left, self._read)
        state, slot = np.nonzero(responses)
        places = (state, unknowns[self._block_of[state], slot])
        states = sparse.csr_array((responses[state, slot], places), (self._count, len(left)))
        nothing = sparse.csr_array((self._directions.shape[0], len(self.kept)))
        return sparse.vstack([states, sparse.hstack([nothing, self._directions])], format="csr")
