"""The optima between two known ones, along a line of variants of a smooth problem.

Where H is strictly convex, its minimiser changes smoothly with the numbers. So interpolation predicts each policy,
and the verdict's own step corrects it: a predictor and a corrector, as in Allgower and Georg, Numerical Continuation
Methods. No program is solved, and the verdicts are given together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._options import Options
from ..collocation._mesh import Mesh
from ..collocation._radau import lagrange
from ..modeling._definition import Definition
from ..results._solution_data import Evidence, SolutionData
from ..simulation._faults import check_sign
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import OutOfTime
from ..verification._replay import Policy, Replay, Standard, replay
from ..verification._together import Finding, can_join, judge_together
from ._report import sensitivities, stats_of, with_all_states
from ._settings import CONTINUING, REFINING
from .refinement._curves import raggedness, tamed


class _Judged(NamedTuple):
    replay: Replay
    finding: Finding

    def minimiser(self, pieces: Mesh) -> np.ndarray:
        """Of H, with no bounds, by point of `pieces`."""
        return pieces.sample(self.finding.mesh.curve(self.finding.best))

    @property
    def is_finished(self) -> bool:
        finding = self.finding
        tol = self.replay.standard.tol
        bounds = self.replay.definition.bounds(self.replay.policy.p)
        return finding.error <= tol and not (raggedness(finding.u, finding.best, bounds, tol) > 1).any()


def _judged(definitions: Sequence[Definition], policies: Sequence[Piecewise], options: Options) -> list[_Judged]:
    standard = Standard(options.tol, deadline=options.deadline)
    pairs = zip(definitions, policies, strict=True)
    replays = [replay(definition, Policy(definition.p, controls), standard) for definition, controls in pairs]
    size = max(CONTINUING.most_samples // max(own.run.states.values.size for own in replays), 1)
    findings = [found for first in range(0, len(replays), size) for found in judge_together(replays[first:][:size])]
    options.say(f"{len(replays)} points together: errors up to {max(found.error for found in findings):.1e}")
    return list(map(_Judged, replays, findings))


def _following(pieces: Mesh, judged: Sequence[_Judged]) -> Mesh:
    """`pieces`, halved wherever their polynomials would visibly miss a minimiser of H."""
    replayed = judged[0].replay
    bounds = replayed.definition.bounds(replayed.policy.p)
    curves = [own.finding.mesh.curve(own.finding.best) for own in judged]
    for _ in range(CONTINUING.halvings):
        halves = pieces.split(2)
        misses = np.zeros(len(halves))
        for curve in curves:
            fitted = halves.sample(pieces.curve(pieces.sample(curve), bounds))
            misses = np.fmax(misses, raggedness(fitted, halves.sample(curve), bounds, replayed.standard.tol))
        missing = misses.reshape(-1, 2).max(axis=1) > CONTINUING.fit
        if not missing.any():
            break
        pieces = pieces.split(1 + missing)
    return pieces


def _places(definitions: Sequence[Definition]) -> np.ndarray:
    """How far along the line each is, with every number measured by its own range."""
    p = np.array([definition.p for definition in definitions])
    ranges = np.ptp(p, axis=0)
    steps = np.diff(p[:, ranges > 0], axis=0) / ranges[ranges > 0]
    return np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))


def _solution(judged: _Judged, options: Options) -> SolutionData:
    replayed, finding = judged
    pieces = Mesh(replayed.policy.controls.edges, REFINING.degree)
    definition = replayed.definition
    check_sign(definition, *replayed.policy, replayed.run.states)
    lower, upper = definition.bounds(replayed.policy.p)
    sides = (finding.slopes.clip(min=0) * (finding.u == lower), finding.slopes.clip(max=0) * (finding.u == upper))
    evidence = Evidence(
        status="optimal",
        error=finding.error,
        costates=with_all_states(definition, finding.mesh.curve(finding.costates)),
        sensitivities=sensitivities(definition, replayed.policy.p, finding.by_number, np.sum(sides, axis=(1, 2))),
        stats=stats_of(options, pieces) | {"collocation_cost": replayed.cost, "optima": [replayed.cost]},
    )
    return SolutionData(
        definition, replayed.policy.p, replayed.run.states, replayed.policy.controls, replayed.cost, evidence
    )


def _corrected(
    definitions: Sequence[Definition],
    places: np.ndarray,
    known: dict[int, _Judged],
    wanted: list[int],
    pieces: Mesh,
    options: Options,
) -> tuple[dict[int, _Judged], Mesh] | None:
    """The `wanted` points, from the polynomial through those that are `known`; and the pieces that they need."""
    bounds = definitions[0].bounds(definitions[0].p)
    pieces = _following(pieces, list(known.values()))
    minimisers = np.array([own.minimiser(pieces) for own in known.values()])
    predicted = np.tensordot(lagrange(places[list(known)], places[wanted]), minimisers, 1)
    pending = dict(zip(wanted, predicted, strict=True))
    judged: dict[int, _Judged] = {}
    for _ in range(CONTINUING.rounds):
        policies = [tamed(pieces, minimiser, bounds) for minimiser in pending.values()]
        judged |= zip(pending, _judged([definitions[k] for k in pending], policies, options), strict=True)
        if max(own.finding.error for own in judged.values()) > CONTINUING.farthest:
            return None
        unfinished = {k: own for k, own in judged.items() if not own.is_finished}
        if not unfinished:
            return judged, pieces
        pieces = _following(pieces, list(unfinished.values()))
        pending = {k: own.minimiser(pieces) for k, own in unfinished.items()}
    return None


def _continued(
    definitions: Sequence[Definition], places: np.ndarray, first: SolutionData, last: SolutionData, options: Options
) -> list[SolutionData] | None:
    """The middle comes from a straight line between the ends, and the others from the parabola through those three."""
    end = len(places) - 1
    ends = _judged([definitions[0], definitions[end]], [first.controls, last.controls], options)
    if max(own.finding.error for own in ends) > CONTINUING.farthest:
        return None
    known = dict(zip([0, end], ends, strict=True))
    pieces = Mesh(np.array(max(first.evidence.stats["mesh"], last.evidence.stats["mesh"], key=len)), REFINING.degree)
    middle = 1 + int(np.abs(places[1:-1] - places[end] / 2).argmin())
    others = [k for k in range(1, end) if k != middle]
    for wanted in filter(None, ([middle], others)):
        if (found := _corrected(definitions, places, known, wanted, pieces, options)) is None:
            return None
        judged, pieces = found
        known |= judged
    return [_solution(known[k], options) for k in range(1, end)]


def solve_between(
    definitions: Sequence[Definition], first: SolutionData, last: SolutionData, options: Options
) -> list[SolutionData] | None:
    """Those of all the `definitions` but the two ends, which `first` and `last` solve. None unless all are verified.

    Raises as a replay or a verdict does.
    """
    if not can_join(definitions) or (np.diff(places := _places(definitions)) == 0).any():
        return None
    try:
        with np.errstate(all="ignore"):
            return _continued(definitions, places, first, last, options)
    except OutOfTime:
        return None  # the time limit is for each point, so each may yet be solved by itself
