"""A converged sweep, and its own estimate of its error, from the same policy swept on half steps.

Relative to the cost, the error is the sum of:

- the residual, which is what the cost could still fall: ∫ (H - min H) dt, and the like for free times and values;
- the change in the cost on halving the steps;
- what the constraints' excesses are worth, Σ |ν c|.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._errors import SolveError
from .._message import Message
from ..results._trajectory_data import TrajectoryData
from ._progress import Progress
from ._settings import REFINING
from .descent._unknowns import Unknowns
from .hamiltonian._minimum import PointwiseMinimum, minimise_hamiltonian
from .passes._sweep import PontryaginSweep


class NotConverged(SolveError):
    """The sweeps reached no extremal."""


@dataclass(frozen=True, eq=False)
class Extremal:
    """A policy that meets Pontryagin's conditions, as far as `error` says."""

    sweep: PontryaginSweep  # the one that converged
    halved: PontryaginSweep  # the same policy on half steps, from which the answer is taken
    scale: float  # of the cost. The next three are relative to it.
    gaps: np.ndarray  # H - min H at each node of `halved`
    residual: float
    error: float  # the estimate, until the verdict replaces it
    trajectory: TrajectoryData | None = None  # the verdict's replay
    doubt: Message | None = None  # why the verdict refused it


def with_error_estimate(sweep: PontryaginSweep, progress: Progress) -> Extremal:
    scale = max(abs(sweep.cost), REFINING.cancelled_cost * sweep.size, progress.negligible_cost)
    unpenalised = replace(sweep.iterate, multipliers=sweep.multipliers, penalties=0 * sweep.iterate.penalties)
    halved = PontryaginSweep(sweep.definition, unpenalised.split(2))

    gaps = pointwise_minimum(halved).gap / scale
    residual = float(halved.grid.weights @ gaps + _fall_in_free_values(halved, scale) / scale)
    left_by_descent = float(sweep.grid.weights @ pointwise_minimum(sweep).gap)
    residual += REFINING.valley_factor * left_by_descent / scale

    in_steps = abs(halved.cost - sweep.cost)
    in_constraints = np.abs(halved.multipliers * halved.excess).sum()
    error = float(residual + (in_steps + in_constraints) / scale)
    return Extremal(sweep, halved, scale, gaps, residual, error)


def _fall_in_free_values(sweep: PontryaginSweep, scale: float) -> float:
    """By how much moving the knots and the free values could lower the cost."""
    unknowns = Unknowns(sweep.definition, sweep.iterate)
    falls = unknowns.predicted_falls(unknowns.start, unknowns.model(sweep, scale))
    return falls[unknowns.input_count :].sum()


def pointwise_minimum(sweep: PontryaginSweep, *, keep_bang_bang: bool = True) -> PointwiseMinimum:
    """The minimum of H at each node, over the controls. By default, those with fixed switches stay as they are."""
    fixed = ~sweep.definition.is_control
    if keep_bang_bang:
        fixed = fixed | sweep.iterate.bang_bang
    backward = sweep.backward
    return minimise_hamiltonian(sweep.hamiltonian, backward.points, backward.slopes, sweep.iterate.bounds, fixed)
