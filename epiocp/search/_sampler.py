"""Points that fill the unit cube evenly, from `scipy.stats.qmc`.

SciPy's statistics take longer to import than a small problem takes to solve, so they load on first use.
"""

from __future__ import annotations

import numpy as np


def even_points(count: int, dimensions: int, skip: int = 0) -> np.ndarray:
    """(count, dimensions): a scrambled Halton sequence, after its first `skip` points. It is the same in every run.

    Any stretch of it is even in itself, so a search can stop anywhere, and go on later with `skip`.
    """
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(dimensions, seed=0).fast_forward(skip).random(count))


def latin_hypercube(count: int, dimensions: int, random: np.random.Generator) -> np.ndarray:
    """(count, dimensions): random points, with one in each of `count` equal slices of every axis."""
    from scipy.stats import qmc

    return np.asarray(qmc.LatinHypercube(dimensions, seed=random).random(count))
