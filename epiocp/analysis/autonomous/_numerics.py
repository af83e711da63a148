"""Small tools that the analyses share: batched evaluation, scaled solves, and the graphs of matrices."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...modeling._functions import call

# A mapped CasADi function takes longer to build than to call, so these few numbers of rows serve every batch.
_BLOCK_SIZES = (1, 2, 8, 64, 512)


def call_batch(function: Any, *arguments: np.ndarray) -> list[np.ndarray]:
    """`call` for each row of the arguments. Each result has the axes (row, CasADi's column, CasADi's row)."""
    count = len(arguments[0])
    size = max(size for size in _BLOCK_SIZES if size <= count)
    mapped = _mapped(function, size)
    last_start = count - size
    blocks: list[list[np.ndarray]] = []
    for start in (*range(0, last_start, size), last_start):
        results = call(mapped, *(argument[start : start + size] for argument in arguments))
        overlap = len(blocks) * size - start  # only the last block repeats rows
        blocks.append([result.reshape(size, len(result) // size, result.shape[1])[overlap:] for result in results])
    if len(blocks) == 1:
        return blocks[0]
    return [np.concatenate(pieces) for pieces in zip(*blocks, strict=True)]


@lru_cache(maxsize=32)
def _mapped(function: Any, rows: int) -> Any:
    return function if rows == 1 else function.map(rows)


def solve_scaled(matrix: np.ndarray, rhs: np.ndarray, unknown_sizes: np.ndarray) -> np.ndarray:
    """Solve a linear system with its columns and rows equilibrated; by least squares where it is singular."""
    scaled = matrix * unknown_sizes
    row_sizes = np.abs(scaled).max(axis=1, initial=0)
    row_sizes[row_sizes == 0] = 1
    scaled = scaled / row_sizes[:, None]
    scaled_rhs = rhs / row_sizes
    try:
        return unknown_sizes * np.linalg.solve(scaled, scaled_rhs)
    except np.linalg.LinAlgError:
        return unknown_sizes * np.linalg.lstsq(scaled, scaled_rhs)[0]


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def in_any_row(stack: np.ndarray) -> np.ndarray:
    """Where any of a stack of matrices has an entry."""
    return np.count_nonzero(stack, axis=0) > 0


def mask_of(indices: Any, length: int) -> np.ndarray:
    """True at `indices`, and False elsewhere."""
    mask = np.zeros(length, dtype=bool)
    mask[indices] = True
    return mask


def reachable(edges: np.ndarray, sources: Any) -> np.ndarray:
    """The mask `sources` with all the nodes that they lead to, where `edges[k, j]` leads from j to k."""
    reached = sources.copy()
    while True:
        newly_reached = ~reached & edges[:, reached].any(axis=1)
        if not newly_reached.any():
            return reached
        reached |= newly_reached


def components(edges: np.ndarray, *, connection: str) -> list[list[int]]:
    """The nodes of each connected component of a directed graph. `connection` is "strong" or "weak"."""
    count, labels = connected_components(edges, connection=connection)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]
