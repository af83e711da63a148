"""The changes and the limits of the quadratic model that may matter, and the quadratic program in those alone.

That program is scaled: each change by its trust scale, each row by its own scale, and the objective by the cost's.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...sensitivity._condensing import Condensation
from ...sensitivity._response import Response
from .._settings import APPROXIMATING, EXPANDING
from ._algebra import Algebra, DenseAlgebra, RiccatiAlgebra
from ._interior_point import QuadraticProgram, minimise
from ._terms import ModelTerms


class WorkingSet(NamedTuple):
    changes: np.ndarray  # by change: whether it is in the program
    limits: np.ndarray  # by limit: likewise
    multipliers: np.ndarray  # of all the transcription's rows: the best that are known
    hessian: Any  # of the Lagrangian with those


class SubproblemSolution(NamedTuple):
    """In the model's own units. Whatever is outside the working set has 0. For the numbers, see `ModelStep`."""

    columns: np.ndarray  # the changes that were in the program
    delta: np.ndarray  # by change
    limit_multipliers: np.ndarray  # by limit
    linear_multipliers: np.ndarray  # by row of `Changes.rows`
    bound_gains: np.ndarray  # by change: δ times the multiplier of its bounds
    length: float
    gain: float
    gain_uncertainty: float
    gain_by_log_radius: float


def initial_working_set(terms: ModelTerms, hessian: Any) -> WorkingSet:
    transcription = terms.expansion.transcription
    near = terms.slacks < EXPANDING.near * terms.limit_scales
    # A control can take a limit that contains it to its edge at once.
    contains_decisions = np.diff(terms.linearisation.limits_by_decision.indptr) > 0
    at_an_instant = transcription.limit_intervals >= 0
    return WorkingSet(
        changes=_likely_changes(terms),
        limits=near | (at_an_instant & contains_decisions),
        multipliers=terms.expansion.lagrangian.multipliers,
        hessian=hessian,
    )


def _likely_changes(terms: ModelTerms) -> np.ndarray:
    """The changes that the estimate's slopes do not press against a bound, and a few that they press least."""
    expansion = terms.expansion
    changes = terms.changes
    slopes = terms.estimate_slopes
    movable = changes.lower < changes.upper
    pressed = changes.distances_to_bounds(slopes) < APPROXIMATING.on_bound * terms.trust_scales
    pressed &= ~changes.in_linear_rows
    pressed[changes.lifts] = False

    # The pressure is a slope per unit of time. A change that acts at all times has none.
    piece_widths = expansion.pieces.widths[expansion.piece_of_interval]
    durations = np.append(piece_widths, np.inf)[changes.intervals]
    pressures = np.abs(slopes) * np.fmin(changes.upper - changes.lower, 1) / durations
    pressures[~(pressed & movable)] = np.inf
    pressed[np.argsort(pressures)[: APPROXIMATING.spare_columns]] = False

    if pressed[movable].sum() > APPROXIMATING.least_left_out * movable.sum():
        return movable & ~pressed
    return movable


class Subproblem:
    """The scaled quadratic program of a working set. Its rows are the limits, and then the changes' linear rows."""

    def __init__(self, terms: ModelTerms, working_set: WorkingSet) -> None:
        transcription = terms.expansion.transcription
        changes = terms.changes
        columns = np.flatnonzero(working_set.changes)
        limits = np.flatnonzero(working_set.limits)
        trust_scales = terms.trust_scales[columns]
        limit_scales = terms.limit_scales[limits]

        # A linear row is left out if no step within the trust region could use up its slack.
        all_linear = (changes.rows[:, columns] @ sparse.diags_array(trust_scales)).tocsr()
        largest_changes = abs(all_linear).sum(axis=1)
        linear_rows = np.flatnonzero(largest_changes > changes.slacks)
        linear_scales = largest_changes[linear_rows]
        linear = all_linear[linear_rows] / linear_scales[:, None]

        self._program = QuadraticProgram(
            gradient=terms.gradient[columns] * trust_scales / terms.cost_scale,
            algebra=_algebra(terms, working_set.hessian, columns, limits, linear),
            slacks=np.append(terms.slacks[limits] / limit_scales, changes.slacks[linear_rows] / linear_scales),
            equality=np.append(transcription.equality[limits], np.zeros(len(linear_rows), dtype=bool)),
            lower=changes.lower[columns] / trust_scales,
            upper=changes.upper[columns] / trust_scales,
        )
        self._terms = terms
        self._columns = columns
        self._limits = limits
        self._linear_rows = linear_rows
        self._multiplier_units = terms.cost_scale / np.append(limit_scales, linear_scales)
        known_multipliers = working_set.multipliers[transcription.x.size + limits]
        self._multiplier_guess = np.append(known_multipliers, np.zeros(len(linear_rows))) / self._multiplier_units

    def solve(self, radius: float, least_gain: float) -> SubproblemSolution:
        terms = self._terms
        cost_scale = terms.cost_scale
        lower = self._program.lower.clip(min=-radius)
        upper = self._program.upper.clip(max=radius)
        program = self._program._replace(lower=lower, upper=upper)
        deadline = terms.expansion.replay.standard.deadline
        minimum = minimise(program, self._multiplier_guess, least_gain / cost_scale, deadline)

        multipliers = minimum.multipliers * self._multiplier_units
        of_limits, of_linear_rows = np.split(multipliers, [len(self._limits)])
        # The multipliers of the trust region's own bounds are the gain's derivative by its radius.
        pressed_bounds = np.where(minimum.bound_multipliers > 0, upper, lower)
        gain_by_radius = np.abs(minimum.bound_multipliers)[np.abs(pressed_bounds) == radius].sum()

        change_count = len(terms.trust_scales)
        return SubproblemSolution(
            columns=self._columns,
            delta=_scattered(minimum.x * terms.trust_scales[self._columns], self._columns, change_count),
            limit_multipliers=_scattered(of_limits, self._limits, len(terms.slacks)),
            linear_multipliers=_scattered(of_linear_rows, self._linear_rows, len(terms.changes.slacks)),
            bound_gains=_scattered(minimum.bound_multipliers * minimum.x * cost_scale, self._columns, change_count),
            length=float(np.abs(minimum.x).max(initial=0)),
            gain=max(minimum.gain * cost_scale, 0),
            gain_uncertainty=minimum.gain_uncertainty * cost_scale,
            gain_by_log_radius=float(gain_by_radius * radius * cost_scale),
        )


def _scattered(values: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    """A vector with these values at `places`, and 0 elsewhere."""
    vector = np.zeros(length)
    vector[places] = values
    return vector


def _algebra(terms: ModelTerms, hessian: Any, columns: np.ndarray, limits: np.ndarray, linear: Any) -> Algebra:
    """The scaled H and A, in the cheapest form for their size. The `linear` rows come after the `limits`."""
    linearisation = terms.linearisation
    directions = terms.changes.directions[:, columns] @ sparse.diags_array(terms.trust_scales[columns])
    scaled_hessian = hessian / terms.cost_scale
    scales = terms.limit_scales[limits, None]
    count = len(columns)

    if count > APPROXIMATING.dense_columns or count * len(linearisation.z) > APPROXIMATING.dense_response:
        condensation = Condensation(linearisation, directions, len(terms.expansion.mesh))
        if count > APPROXIMATING.condensing_ratio * condensation.interval_width:
            return _riccati_algebra(terms, condensation, scaled_hessian, columns, limits, linear)
        if count > APPROXIMATING.condensing_ratio * condensation.block_width:
            response = Response(linearisation, directions, condensation)
            curvature = response.curvature(scaled_hessian)
            return DenseAlgebra(curvature, np.vstack([response.slopes(limits) / scales, linear.toarray()]))

    deadline = terms.expansion.replay.standard.deadline
    slopes, curvature = linearisation.slopes_and_curvature(directions, scaled_hessian, limits, deadline)
    return DenseAlgebra(curvature, np.vstack([slopes / scales, linear.toarray()]))


def _riccati_algebra(
    terms: ModelTerms, condensation: Condensation, hessian: Any, columns: np.ndarray, limits: np.ndarray, linear: Any
) -> RiccatiAlgebra:
    """H and A by the linking states and the changes."""
    basis = condensation.basis()
    limit_rows = terms.linearisation.others_by_unknown[limits] @ basis / terms.limit_scales[limits, None]
    no_states = sparse.csr_array((linear.shape[0], len(condensation.linking)))
    rows = sparse.vstack([limit_rows, sparse.hstack([no_states, linear])], format="csr")
    longest_local_row = APPROXIMATING.condensing_ratio * condensation.interval_width / 2
    long = np.diff(rows.indptr) > longest_local_row
    return RiccatiAlgebra(
        hessian=basis.T @ hessian @ basis,
        rows=rows,
        transition=basis[condensation.linking],
        stages=condensation.stages(default=terms.changes.intervals[columns]),
        long=long,
    )
