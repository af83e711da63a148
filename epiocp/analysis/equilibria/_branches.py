"""Every branch of equilibria over a range.

1. Find the equilibria at a few positions in the range, as seeds.
2. From each seed that is on no known branch, continue both ways, and locate the bifurcation points on the way.
3. At each transcritical point something absent, an infection or a species, begins to grow: switch to the branch on
   which it is present. Where a branch ends because compartments vanish, go on along the branch without them.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ..autonomous._conservation import ConservationLaws
from ._bifurcation_points import SAME_POINT, TRANSCRITICAL, BranchPoint, with_bifurcation_points
from ._branch_equations import E_FOLDS, BranchEquations, ConservedTotals, CurvePoint, ParameterRange
from ._continuation import FAINT, FAINT_UNDER_ROUNDING, CurveEnd, HalfBranch, follow_branch
from ._multistart import DISEASE_FREE, ENDEMIC, EquilibriumFinder

# Where seeds are sought: not at the ends or at round positions, where a rate is apt to be 0 or a threshold to lie.
_SEED_POSITIONS = (0.4871, 0.9993, 0.0007, 0.2437, 0.7411)
_STARTS = 24  # of Newton's method, at each
_MOST_BRANCHES = 100  # in one diagram, so that switching always ends
_SAME_LIMIT = 1e-3  # of each state: how far the limit of a branch may be from the point that it meets
_VANISHING_SLOPE = 1e-3  # of the tangent: a compartment that falls faster at the end of a branch goes to 0
_SAME_COEFFICIENT = 1e-6  # of a conservation law's coefficient, between two positions
_ZERO_COEFFICIENT = 1e-9  # the same, in absolute terms, for a coefficient of 0


class BranchLimit(NamedTuple):
    """Where a branch ends on a smaller face."""

    point: BranchPoint
    approached_from: float  # the position of the nearest point that is clear of it


@dataclass(frozen=True, eq=False)
class EquilibriumBranch:
    equations: BranchEquations
    curve: list[CurvePoint]  # as continuation gave it
    points: list[BranchPoint]  # as the user gets it: in order, with its bifurcation points and its limits
    limits: list[BranchLimit]

    def contains(self, equations: BranchEquations, point: CurvePoint) -> bool:
        """Whether a solution of `equations` is on this branch."""
        if equations.totals is not self.equations.totals or (equations.face != self.equations.face).any():
            return False
        for before, after in pairwise(self.curve):
            lowest = min(before.position, after.position) - SAME_POINT
            highest = max(before.position, after.position) + SAME_POINT
            if not lowest <= point.position <= highest:
                continue
            chord = after.z - before.z
            if not chord.any():
                continue
            fraction = np.clip((point.z - before.z) @ chord / (chord @ chord), 0, 1)
            nearest = equations.correct(before.z + fraction * chord, normal=chord / np.linalg.norm(chord))
            if nearest is not None and np.abs(nearest.z - point.z).max() < SAME_POINT:
                return True
        return False

    def limit_at(self, point: BranchPoint) -> BranchLimit | None:
        """The end of this branch that meets a point of another, if there is one."""
        for limit in self.limits:
            end = limit.point
            same_position = abs(end.position - point.position) <= SAME_POINT
            same_face = ((end.x != 0) == (point.x != 0)).all()
            if same_position and same_face and np.allclose(end.x, point.x, rtol=_SAME_LIMIT, atol=0):
                return limit
        return None


@dataclass(frozen=True, eq=False)
class BranchDiagram:
    span: ParameterRange
    finder: EquilibriumFinder  # that of the first seed position, near the middle
    branches: list[EquilibriumBranch]
    warnings: list[str]  # on whatever was left out

    def direction(self) -> str | None:
        """How endemic states leave a disease-free one as it loses its stability.

        It is "backward" if they lie on its stable side, "forward" if on the other, and None if there is no such point.
        """
        for branch in self._of_kind(DISEASE_FREE):
            points = branch.points
            for before, point, after in zip(points, points[1:], points[2:], strict=False):
                if point.type != TRANSCRITICAL or before.stable == after.stable:
                    continue
                stable_neighbour = before if before.stable else after
                stable_side = stable_neighbour.position - point.position
                for endemic in self._of_kind(ENDEMIC):
                    limit = endemic.limit_at(point)
                    if limit is not None:
                        endemic_side = limit.approached_from - point.position
                        return "backward" if endemic_side * stable_side > 0 else "forward"
        return None

    def _of_kind(self, kind: str) -> list[EquilibriumBranch]:
        return [branch for branch in self.branches if branch.equations.totals.kind == kind]


def trace_branches(span: ParameterRange) -> BranchDiagram:
    """Find seeds across the range, and follow every branch that they lead to."""
    finders = [EquilibriumFinder(span.system_at(position)) for position in _SEED_POSITIONS]
    tracer = _BranchTracer(span, finders)

    seeds = []
    warnings = []
    for position, finder in zip(_SEED_POSITIONS, finders, strict=True):
        equilibria, search_warnings = finder.find_all(_STARTS)
        seeds += [(equilibrium, position) for equilibrium in equilibria if equilibrium.isolated]
        warnings += search_warnings

    # The disease-free branches come first, so that endemic ones begin at their thresholds.
    for kind in (DISEASE_FREE, ENDEMIC):
        for equilibrium, position in seeds:
            if equilibrium.kind == kind:
                tracer.follow_through(equilibrium.x, position)

    distinct_warnings = list(dict.fromkeys(warnings))
    return BranchDiagram(span, finders[0], tracer.branches, distinct_warnings + tracer.warnings)


class _BranchTracer:
    """Collects `branches`. Each one that is added leads on to those that it meets."""

    def __init__(self, span: ParameterRange, finders: list[EquilibriumFinder]) -> None:
        self.branches: list[EquilibriumBranch] = []
        self.warnings: list[str] = []
        self._span = span
        self._system = finders[0].system  # at a position where no value is special
        self._sizes = finders[0].sizes

        endemic_laws = [finder.laws for finder in finders]
        self._endemic_totals = ConservedTotals(ENDEMIC, endemic_laws[_common_laws(span, endemic_laws)])
        self._disease_free_totals: ConservedTotals | None = None
        equilibria = [finder.disease_free for finder in finders if finder.disease_free is not None]
        if equilibria:
            chosen = equilibria[_common_laws(span, [equilibrium.laws for equilibrium in equilibria])]
            self._disease_free_totals = ConservedTotals(DISEASE_FREE, chosen.laws, chosen.to_susceptible)

    def follow_through(self, x: np.ndarray, position: float) -> None:
        """Follow the branch through an equilibrium both ways, unless it is known."""
        equations = self._equations_for_new_branch(x)
        if equations is None:
            return
        # A state may be empty at this position alone, as the vaccinated are at a rate of 0.
        absent = self._system.active & ~equations.face
        if self._system.rates(x).moving()[absent].any():
            return
        seed = equations.correct_at_position(equations.coordinates(x, position))
        if seed is None or any(branch.contains(equations, seed) for branch in self.branches):
            return
        forward = follow_branch(equations, seed)
        if forward.end is CurveEnd.CLOSED_LOOP:
            backward = HalfBranch([seed.turned_round()], CurveEnd.CLOSED_LOOP)
        else:
            backward = follow_branch(equations, seed.turned_round())
        self._add(equations, backward, forward)

    def _switch_branch(self, parent: BranchEquations, threshold: BranchPoint) -> None:
        """Follow the branch on which whatever begins to grow at a transcritical point is present."""
        absent = parent.totals.laws.independent(self._system.active & ~parent.face)
        if not absent.any() or any(branch.limit_at(threshold) is not None for branch in self.branches):
            return
        x = self._with_invader(threshold, absent)
        equations = self._equations_for_new_branch(x)
        if equations is None:
            return
        # Keep the level of the invader, and let the position and the other states adjust to it.
        is_invader = np.append((absent & (x != 0))[equations.face], False)
        normal = np.where(is_invader, 1 / np.sqrt(np.count_nonzero(is_invader)), 0.0)
        guess = equations.coordinates(x, threshold.position)
        if equations.has_cancelling_terms(guess, is_invader[:-1]):
            guess[is_invader] += np.log(FAINT_UNDER_ROUNDING / FAINT) / E_FOLDS
        first = equations.correct(guess, normal)
        if first is not None and abs(_vanishing_position(first.turned_round()) - threshold.position) < SAME_POINT:
            backward = HalfBranch([first.turned_round()], CurveEnd.VANISHES)
            self._add(equations, backward, follow_branch(equations, first))

    def _with_invader(self, threshold: BranchPoint, absent: np.ndarray) -> np.ndarray:
        """The state at a threshold, with a faint amount of the `absent` states along their neutral eigenvector."""
        system = self._span.system_at(threshold.position)
        nearly_absent = np.where(absent, FAINT**2 * self._sizes, threshold.x)
        jacobian = system.linearise(nearly_absent).jacobian[np.ix_(absent, absent)]
        sizes = self._sizes[absent]
        eigenvalues, eigenvectors = np.linalg.eig(jacobian * sizes / sizes[:, None])
        shares = np.abs(eigenvectors[:, np.abs(eigenvalues).argmin()])
        x = threshold.x.copy()
        x[absent] = FAINT * sizes * np.where(shares > FAINT, shares, 0)
        return x

    def _equations_for_new_branch(self, x: np.ndarray) -> BranchEquations | None:
        """Those on the face of `x`. None if there are too many branches, or no disease-free state for `x` to be."""
        system = self._system
        totals = self._endemic_totals if x[system.infected].any() else self._disease_free_totals
        if totals is None or len(self.branches) >= _MOST_BRANCHES:
            return None
        face = system.active & ((x != 0) | ~system.nonnegative)
        return BranchEquations(self._span, totals, face, self._sizes)

    def _add(self, equations: BranchEquations, backward: HalfBranch, forward: HalfBranch) -> None:
        """Keep the branch that has these two halves, and follow those that it meets."""
        for half in (backward, forward):
            if half.end is CurveEnd.LOST:
                where = self._span.describe(half.points[-1].position)
                self.warnings.append(
                    f"A branch of {equations.totals.kind} states could not be followed beyond {where}."
                )
        branch = _join(equations, backward, forward)
        if branch is None:
            return
        self.branches.append(branch)
        for point in branch.points:
            if point.type == TRANSCRITICAL:
                self._switch_branch(equations, point)
        for limit in branch.limits:
            if 0 < limit.point.position < 1:
                self.follow_through(limit.point.x, limit.point.position)


def _common_laws(span: ParameterRange, laws_by_position: list[ConservationLaws]) -> int:
    """The index of the laws that hold at every position: the fewest, which must follow from each of the others."""
    index = int(np.argmin([laws.count for laws in laws_by_position]))
    fewest = laws_by_position[index].coefficients
    for laws in laws_by_position:
        recombined = fewest[:, laws.pivots] @ laws.coefficients
        if not np.allclose(recombined, fewest, rtol=_SAME_COEFFICIENT, atol=_ZERO_COEFFICIENT):
            raise ModelError(
                f"The total that the model conserves changes its weights with `{span.family.names[0]}`, so "
                "its equilibria cannot be followed. Write one state as the total less the others."
            )
    return index


def _join(equations: BranchEquations, backward: HalfBranch, forward: HalfBranch) -> EquilibriumBranch | None:
    """One branch from two halves with the same first point. None if too little of it is clear of its ends."""
    curve = [point.turned_round() for point in reversed(backward.points[1:])] + forward.points
    first_clear = _unresolved_count(equations.span, curve, backward.end)
    last_clear = len(curve) - _unresolved_count(equations.span, curve[::-1], forward.end)
    clear = curve[first_clear:last_clear]
    if len(clear) < 2:
        return None

    points = with_bifurcation_points(equations, clear)
    limits = []
    if backward.end is CurveEnd.VANISHES:
        limit = _limit(equations, backward.points[-1], nearest=points[0])
        limits.append(limit)
        points.insert(0, limit.point)
    if forward.end is CurveEnd.VANISHES:
        limit = _limit(equations, forward.points[-1], nearest=points[-1])
        limits.append(limit)
        points.append(limit.point)
    return EquilibriumBranch(equations, curve, points, limits)


def _unresolved_count(span: ParameterRange, from_end: list[CurvePoint], end: CurveEnd) -> int:
    """How many points to leave out at one end of a branch.

    Where a branch meets another or runs off, rounding hides its slope and its stability until the value has moved.
    """
    if end not in (CurveEnd.VANISHES, CurveEnd.UNBOUNDED):
        return 0
    end_position = from_end[0].position
    resolution = span.resolution(end_position)
    for count, point in enumerate(from_end):
        if abs(point.position - end_position) >= resolution:
            return count
    return len(from_end)


def _limit(equations: BranchEquations, last: CurvePoint, nearest: BranchPoint) -> BranchLimit:
    """The state at which a branch ends as some of its compartments vanish."""
    vanishing = equations.is_logarithm & (last.tangent[:-1] < -_VANISHING_SLOPE)
    x = equations.state(last.z)
    x[np.flatnonzero(equations.face)[vanishing]] = 0
    position = _vanishing_position(last)
    end_of_range = float(round(position))
    if abs(position - end_of_range) < equations.span.resolution(end_of_range):
        point = BranchPoint(end_of_range, x, nearest.stable)
    else:
        point = BranchPoint(position, x, stable=False)  # it is a bifurcation point of the branch that it meets
    return BranchLimit(point, approached_from=nearest.position)


def _vanishing_position(last: CurvePoint) -> float:
    """Where the compartment that falls fastest along the tangent would reach 0, if it went on in a straight line."""
    e_folds_per_length = -E_FOLDS * last.tangent[:-1].min()
    return last.position + last.tangent[-1] / e_folds_per_length
