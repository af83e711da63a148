"""Local stability, from a spectrum: the complex rates at which small disturbances of an equilibrium grow."""

from __future__ import annotations

import numpy as np

ROUNDING = 1e-14  # of the largest rate in a spectrum: a smaller real part is rounding


def by_falling_real_part(eigenvalues: np.ndarray) -> np.ndarray:
    return np.sort_complex(eigenvalues)[::-1]


def infinite_spectrum(size: int) -> np.ndarray:
    """That of equations which have no finite slope."""
    return np.full(size, np.inf + 0j)


def neutral_level(spectrum: np.ndarray) -> float:
    """The size of real part below which an eigenvalue counts as neither growing nor decaying."""
    finite = spectrum[np.isfinite(spectrum)]
    return ROUNDING * float(np.abs(finite).max(initial=0))


def is_stable(spectrum: np.ndarray) -> bool:
    """Whether every small disturbance dies away."""
    return bool((spectrum.real < -neutral_level(spectrum)).all())
