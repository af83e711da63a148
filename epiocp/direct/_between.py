"""The optima between two known ones, along a line of variants of a smooth problem.

Where H is strictly convex, its minimiser changes smoothly with the numbers. So this is a predictor and a corrector, as
in Allgower and Georg, Numerical Continuation Methods:

1. Predict the minimiser at the middle variant from the straight line between the two ends.
2. Correct it: judge the policy, and take the verdict's own Newton step, until it is verified.
3. Predict all the others from the parabola through those three, and correct them likewise.

No program is solved, and the verdicts of each correction are given together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._interrupts import OutOfTime
from .._options import Options
from ..collocation._mesh import Mesh
from ..collocation._radau import lagrange
from ..modeling._definition import Definition
from ..results._solution_data import Evidence, SolutionData
from ..simulation._faults import check_sign
from ..simulation._piecewise import Piecewise
from ..verification._replay import Policy, Replay, Standard, replay
from ..verification._together import MemberVerdict, can_join, judge_together
from ._report import sensitivities, stats_of, with_all_states
from ._settings import CONTINUING, REFINING
from .refinement._curves import clipped_curve, visible_deviations


class _JudgedVariant(NamedTuple):
    replay: Replay
    verdict: MemberVerdict

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.replay.definition.bounds(self.replay.policy.p)

    @property
    def minimiser(self) -> Piecewise:
        """Of H, after the verdict's Newton step, and with no bounds."""
        return self.verdict.mesh.curve(self.verdict.best)

    @property
    def is_finished(self) -> bool:
        """Whether it is verified, and its controls are not visibly off the minimiser."""
        verdict = self.verdict
        tol = self.replay.standard.tol
        return verdict.error <= tol and not (visible_deviations(verdict.u, verdict.best, self.bounds, tol) > 1).any()


class _LostBranch(Exception):
    """A prediction may be in another valley, or its corrections have not converged."""


def solve_between(
    definitions: Sequence[Definition], first: SolutionData, last: SolutionData, options: Options
) -> list[SolutionData] | None:
    """The optima of all the `definitions` but the two ends, which `first` and `last` solve.

    None unless all are verified. Raises as a replay or a verdict does.
    """
    if not can_join(definitions):
        return None
    arc_lengths = _arc_lengths(definitions)
    if (np.diff(arc_lengths) == 0).any():
        return None
    try:
        with np.errstate(all="ignore"):
            return _continue(definitions, arc_lengths, first, last, options)
    except _LostBranch:
        return None
    except OutOfTime:
        return None  # the time limit is for each variant, so each may yet be solved by itself


def _arc_lengths(definitions: Sequence[Definition]) -> np.ndarray:
    """How far along the line each variant is, with every number measured by its own range."""
    p = np.array([definition.p for definition in definitions])
    ranges = np.ptp(p, axis=0)
    varies = ranges > 0
    steps = np.diff(p[:, varies], axis=0) / ranges[varies]
    return np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))


def _continue(
    definitions: Sequence[Definition],
    arc_lengths: np.ndarray,
    first: SolutionData,
    last: SolutionData,
    options: Options,
) -> list[SolutionData]:
    """Variants are known by their places among the `definitions`."""
    end = len(definitions) - 1
    known = _judge(definitions, {0: first.controls, end: last.controls}, options)
    finer_edges = max(first.evidence.stats["mesh"], last.evidence.stats["mesh"], key=len)
    pieces = Mesh(np.array(finer_edges), REFINING.degree)

    middle = 1 + int(np.abs(arc_lengths[1:-1] - arc_lengths[end] / 2).argmin())
    others = [place for place in range(1, end) if place != middle]
    stages = [[middle], others] if others else [[middle]]
    for wanted in stages:
        pieces = _fitting_pieces(pieces, list(known.values()))
        predictions = _predict(known, wanted, arc_lengths, pieces)
        corrected, pieces = _correct(definitions, predictions, pieces, options)
        known |= corrected
    return [_solution(known[place], options) for place in range(1, end)]


def _predict(
    known: dict[int, _JudgedVariant], wanted: list[int], arc_lengths: np.ndarray, pieces: Mesh
) -> dict[int, np.ndarray]:
    """The minimiser of each `wanted` variant by point of `pieces`, from the polynomial through those `known`."""
    minimisers = np.array([pieces.sample(variant.minimiser) for variant in known.values()])
    weights = lagrange(arc_lengths[list(known)], arc_lengths[wanted])
    return dict(zip(wanted, np.tensordot(weights, minimisers, axes=1), strict=True))


def _correct(
    definitions: Sequence[Definition], minimisers: dict[int, np.ndarray], pieces: Mesh, options: Options
) -> tuple[dict[int, _JudgedVariant], Mesh]:
    """The finished variants that these predicted `minimisers` lead to, and the pieces that they came to need."""
    bounds = definitions[0].bounds(definitions[0].p)
    variants: dict[int, _JudgedVariant] = {}
    for _ in range(CONTINUING.max_corrections):
        policies = {place: clipped_curve(pieces, minimiser, bounds) for place, minimiser in minimisers.items()}
        variants |= _judge(definitions, policies, options)
        unfinished = {place: variant for place, variant in variants.items() if not variant.is_finished}
        if not unfinished:
            return variants, pieces
        pieces = _fitting_pieces(pieces, list(unfinished.values()))
        minimisers = {place: pieces.sample(variant.minimiser) for place, variant in unfinished.items()}
    raise _LostBranch


def _judge(
    definitions: Sequence[Definition], policies: dict[int, Piecewise], options: Options
) -> dict[int, _JudgedVariant]:
    """Replay each of the `policies` in its own variant, and judge them in batches."""
    standard = Standard(options.tol, deadline=options.deadline)
    replays = []
    for place, controls in policies.items():
        definition = definitions[place]
        replays.append(replay(definition, Policy(definition.p, controls), standard))

    most_samples = max(replayed.run.states.values.size for replayed in replays)
    batch_size = max(CONTINUING.max_samples // most_samples, 1)
    verdicts: list[MemberVerdict] = []
    for start in range(0, len(replays), batch_size):
        verdicts += judge_together(replays[start : start + batch_size])

    worst_error = max(verdict.error for verdict in verdicts)
    options.say(f"{len(replays)} points together: errors up to {worst_error:.1e}")
    if worst_error > CONTINUING.max_prediction_error:
        raise _LostBranch
    return dict(zip(policies, map(_JudgedVariant, replays, verdicts), strict=True))


def _fitting_pieces(pieces: Mesh, variants: Sequence[_JudgedVariant]) -> Mesh:
    """`pieces`, halved wherever their polynomials would visibly miss the minimiser of one of the `variants`."""
    bounds = variants[0].bounds
    tol = variants[0].replay.standard.tol
    minimisers = [variant.minimiser for variant in variants]
    for _ in range(CONTINUING.max_halvings):
        halves = pieces.split(2)
        misfits = np.zeros(len(halves))
        for minimiser in minimisers:
            fitted = pieces.curve(pieces.sample(minimiser), bounds)
            deviations = visible_deviations(halves.sample(fitted), halves.sample(minimiser), bounds, tol)
            misfits = np.fmax(misfits, deviations)
        misses = misfits.reshape(-1, 2).max(axis=1) > CONTINUING.max_misfit
        if not misses.any():
            break
        pieces = pieces.split(np.where(misses, 2, 1))
    return pieces


def _solution(variant: _JudgedVariant, options: Options) -> SolutionData:
    replayed = variant.replay
    verdict = variant.verdict
    definition = replayed.definition
    p = replayed.policy.p
    controls = replayed.policy.controls
    check_sign(definition, p, controls, replayed.run.states)

    stats = stats_of(options, Mesh(controls.edges, REFINING.degree))
    evidence = Evidence(
        status="optimal",
        error=verdict.error,
        costates=with_all_states(definition, verdict.mesh.curve(verdict.costates)),
        sensitivities=sensitivities(definition, p, verdict.by_number, _bound_sensitivities(variant)),
        stats=stats | {"collocation_cost": replayed.cost, "optima": [replayed.cost]},
    )
    return SolutionData(definition, p, replayed.run.states, controls, replayed.cost, evidence)


def _bound_sensitivities(variant: _JudgedVariant) -> np.ndarray:
    """(2, controls): the cost's derivative by each control's lower bound, and by its upper one."""
    verdict = variant.verdict
    lower, upper = variant.bounds
    on_lower = np.where(verdict.u == lower, verdict.slopes.clip(min=0), 0)
    on_upper = np.where(verdict.u == upper, verdict.slopes.clip(max=0), 0)
    return np.asarray(np.sum([on_lower, on_upper], axis=(1, 2)))
