"""What to do after a pass: whether to ask for a verdict, and what to demand of the next mesh."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...modeling._structure import structure
from ...simulation._piecewise import Piecewise
from ...verification._experiments import Candidate
from ...verification._placement import mixed_constraints
from ...verification._points import POINTS
from ...verification._verdict import Verdict, judge
from .._job import Job
from ..collocation._mesh import Iterate, Mesh
from ..collocation._scaling import Sizes
from ._checks import guarded
from ._curves import RAGGED, raggedness, replayed_raggedness, smoothed
from ._estimate import Estimate, estimate
from ._refine import excesses, handover_excesses, refine, sharing
from ._repair import repaired
from ._switches import Arcs, sharpened

NEGLIGIBLE = 1e-7  # of the least cost of any trial: a cost that counts as 0
# At a regular optimum the replay's cost is stationary, so a defect harms it only to second order.
_REGULAR_WEIGHT = 0.03
_COARSE = 1e-2  # with a larger relative defect, the replay follows another course than the program, and tells little
_UNSEEN = 1e-5  # of its range: no mesh is refined for the shape of a control that stays below this
_SMOOTHING_GAINS = 4  # about the factor by which taking the minimiser of H makes a control less ragged
_OVERREACTION = 3  # the replay's minimiser moves about so much further than a slow error in the control that causes it
_DRIFT_FELT = 0.25  # of the worst state's drift, about what reaches a capped one: errors of both signs cancel
_MOST_TIGHTENING = 30.0


class Appraisal:
    def __init__(self, job: Job, iterate: Iterate, sizes: Sizes) -> None:
        self._job, self._iterate, self._negligible = job, iterate, NEGLIGIBLE * sizes.least_cost
        definition, known, path = job.definition, iterate.multipliers, structure(job.definition).kinds["path"]
        assert known is not None
        with np.errstate(all="ignore"):
            self.found = found = estimate(definition, iterate)
        self.scale = max(abs(iterate.cost), 1e-6 * iterate.size, self._negligible)
        self._mendable = mixed_constraints(definition, iterate.p)
        self._limits = sizes.constraints[path]
        # The estimate sees the gap only of a control that minimises H by itself.
        self._pure = ~structure(definition).path_controls.any(axis=1)
        settled = definition.held | np.equal(*definition.control_bounds(iterate.p))
        self._complete = bool((settled | (found.convex & ~known.claim.masses.any())).all())
        self.regular = self._complete and np.abs(known.claim.prices[path]) @ self._limits < job.tol * self.scale
        self._weight = _REGULAR_WEIGHT if self.regular or (sharing(iterate) and self._mendable.all()) else 1.0
        self._defect = max(abs(found.defect.sum()), 0.3 * np.abs(found.defect).sum()) / self.scale
        self._error = float(
            self._weight * self._defect + (self._complete * found.gap.sum() + found.slack.sum()) / self.scale
        )
        self.verdict: Verdict | None = None
        self._raggedness: dict[Verdict, np.ndarray] = {}
        job.say(f"  estimated error {self._error:.1e}")
        job.show(iterate.cost, self.rough_error)

    @property
    def rough_error(self) -> float:
        """How far the program's cost may be from the optimum's, for comparing rivals."""
        unseen = 0.0 if self._complete else _COARSE if self.verdict is None else min(self.verdict.error, _COARSE)
        return float(self._error + self._defect + unseen)

    @property
    def error(self) -> float:
        """The verdict's if there is one, and else the estimate."""
        return self._error if self.verdict is None or math.isinf(self.verdict.error) else self.verdict.error

    @property
    def hope(self) -> float:
        """A cost that this descent has all but reached."""
        return self._iterate.cost + 3 * self.rough_error * self.scale

    def _overshoot(self, counted: np.ndarray | bool = True) -> np.ndarray:
        """By interval, the worst breach of a constraint between the nodes, as a multiple of what is allowed."""
        path, verdict = structure(self._job.definition).kinds["path"], self.verdict
        shares = self.found.top / self._limits * ~self._mendable
        for j, i in enumerate(path.tolist() if verdict is not None else []):
            assert verdict is not None
            breach = verdict.breaches[i]
            shares[:, j] *= self._limits[j] / breach.scale
            if self._mendable[j]:
                np.maximum.at(shares[:, j], self._owners(), np.asarray(breach.by_segment) / breach.scale)
        return np.asarray(
            (shares * counted)[:, ~self._job.dormant[path]].max(axis=1, initial=0) / (0.7 * self._job.feasibility)
        )

    @property
    def promising(self) -> bool:
        return bool(self._error <= 2 * self._job.tol and self._overshoot().max() <= 2)

    def ask(self, regardless: bool, patient: bool) -> Verdict | None:
        """The verdict, if it may accept the answer or is needed to find the error. If `patient`, ragged curves wait."""
        job, iterate = self._job, self._iterate
        if patient and not regardless and self._ragged().max() > _SMOOTHING_GAINS:
            return None
        if not (regardless or self.promising or (not self._complete and self._defect < _COARSE)):
            return None
        controls = iterate.controls
        if iterate.mesh.stepwise.any() and not structure(job.definition).path_controls.any():
            arcs = Arcs(job.definition, iterate)
            controls = sharpened(iterate, arcs, arcs.bang_bang)
        if self._mendable.any():
            with np.errstate(all="ignore"):
                controls = repaired(job, iterate, controls, self._limits)
        self.verdict = verdict = self._judged(controls)
        if verdict.optimal and self._ragged().max() > 1:
            self.verdict = self._judged(smoothed(verdict, self.found.convex))
            self.verdict = self.verdict if self.verdict.optimal else verdict
        return self.verdict

    def _judged(self, controls: Piecewise) -> Verdict:
        job, iterate = self._job, self._iterate
        assert iterate.multipliers is not None
        claim = iterate.multipliers.claim
        verdict = judge(job.definition, iterate.p, controls, claim, job.tol, self._negligible, job.deadline)
        job.say(f"  replay: cost {verdict.cost:.10g}, error {verdict.error:.1e}, breach {verdict.violation:.1e}")
        job.show(verdict.cost, verdict.error)
        if verdict.violation <= job.feasibility:
            job.feasible.append((verdict.cost, Candidate(iterate.p, verdict.controls)))
        return verdict if verdict.violation <= job.feasibility else replace(verdict, optimal=False)

    @cached_property
    def _own_raggedness(self) -> np.ndarray:
        iterate, found = self._iterate, self.found
        assert iterate.controls.bounds is not None
        u = iterate.controls.on(iterate.mesh.edges)
        wish = np.where(found.convex, found.target, u)
        return np.asarray(raggedness(u, wish, iterate.controls.bounds, _UNSEEN * iterate.spans).max(axis=1))

    def _ragged(self) -> np.ndarray:
        """By interval, how far a control is from the minimiser of H, as a multiple of what a figure would show."""
        result, verdict = np.zeros(len(self.found.defect)), self.verdict
        if not (self.regular and self.found.convex.any()):
            return result
        if verdict is None:
            return self._own_raggedness / self._visible
        if verdict not in self._raggedness:
            replayed = replayed_raggedness(verdict, self.found.convex, _UNSEEN * self._iterate.spans)
            np.maximum.at(result, self._owners(), replayed.max(axis=1))
            slight = max(self._own_raggedness.max() / 0.8, result.max() / _OVERREACTION) < self._visible
            self._raggedness[verdict] = (self._own_raggedness if slight else result) / self._visible
        return self._raggedness[verdict]

    @property
    def polished(self) -> bool:
        return bool(self._ragged().max() <= 1 and self._unsettled_costates() <= 1)

    def _unsettled_costates(self) -> float:
        """How far the program's costates are from the replay's at the start, as a multiple of what is allowed.

        The sensitivities come from them, and the cost hardly feels that of a tiny seed.
        """
        iterate, verdict = self._iterate, self.verdict
        if not self.regular or verdict is None or iterate.multipliers is None or iterate.mesh.logs.absent:
            return 0.0
        own = verdict.conditions.adjoint.costates
        apart = np.abs(own[0, 0] - iterate.multipliers.costates.values[0, 0]) * ~verdict.conditions.lagrangian.absent
        return float(np.nan_to_num(apart.max() / (np.abs(own).max() or 1.0)) / self._visible)

    @property
    def _visible(self) -> float:
        return float(RAGGED * max(self._job.tol / 1e-6, 1) ** 0.5)

    def _owners(self) -> np.ndarray:
        """The interval of each segment of the replay."""
        assert self.verdict is not None
        edges = self.verdict.run.states.edges
        return self._iterate.states.segment((edges[:-1] + edges[1:]) / 2)

    @cached_property
    def located(self) -> Estimate:
        """The estimate, with the losses that only the verdict sees."""
        found, verdict, definition = self.found, self.verdict, self._job.definition
        if verdict is None or not math.isfinite(verdict.error):
            return found
        gap, slack = np.zeros(found.gap.shape), np.zeros(len(found.slack))
        np.add.at(gap, self._owners(), verdict.gap * ~definition.held)
        np.add.at(slack, self._owners(), verdict.slack)
        if self._pure.all() and np.isinf(definition.max_changes).all():
            # What drift explains was caused earlier, and the next checks mend a path that only touches its cap.
            own = np.bincount(self._owners(), verdict.slack * verdict.conditions.on_arcs, len(slack))
            slack = own * max(1 - self._drifting.sum() / (slack.sum() + 1e-300), 0)
        # The points of each interval at which the gap is more than a trifle of its largest there.
        mesh, owners, edges = self._iterate.mesh, self._owners(), verdict.run.states.edges
        density = np.nan_to_num(verdict.conditions.gap / verdict.conditions.shares, posinf=0).sum(axis=2)
        largest, astray = np.zeros(len(gap)), np.tile([1.0, 0.0], (len(gap), 1))
        np.maximum.at(largest, owners, density.max(axis=1))
        places = (edges[:-1, None] + np.diff(edges)[:, None] * POINTS - mesh.edges[owners, None]) / mesh.widths[
            owners, None
        ]
        np.minimum.at(astray[:, 0], owners, np.where(density >= 0.02 * largest[owners, None], places, 1).min(axis=1))
        np.maximum.at(astray[:, 1], owners, np.where(density >= 0.02 * largest[owners, None], places, 0).max(axis=1))
        return found._replace(
            gap=np.maximum(gap, self._complete * found.gap), slack=np.maximum(slack, found.slack), astray=astray
        )

    @cached_property
    def _drifting(self) -> np.ndarray:
        """By interval, what its drift costs by moving the path against the caps that bind later."""
        known, mesh = self._iterate.multipliers, self._iterate.mesh
        assert known is not None
        prices = np.add.reduceat(np.abs(known.path), mesh.first) @ (self._limits * self._pure)
        return np.asarray(_DRIFT_FELT * self.found.drift.clip(max=1) * np.cumsum(prices[::-1])[::-1])

    def next_mesh(self, aim: float) -> tuple[Mesh, Iterate]:
        """For an error of `aim`; and the guess for it."""
        definition, iterate = self._job.definition, self._iterate
        mesh, guess = refine(definition, iterate, self.located, self._demand(aim))
        if len(self._limits):
            allowed = np.minimum(0.5 * self._job.feasibility * self._limits, self._affordable)
            allowed *= max(1.0, 1e-3 * min(self.error, 1) / self._job.tol)
            mesh = guarded(definition, mesh, iterate, self.found, self._limits, allowed)
        return mesh, guess

    @property
    def _affordable(self) -> np.ndarray:
        """By path constraint, the excess that would be worth a fair share of the tolerance."""
        assert self._iterate.multipliers is not None
        prices = np.abs(self._iterate.multipliers.claim.prices[structure(self._job.definition).kinds["path"]])
        allowed = 0.2 * self._job.tol * self.scale
        return np.asarray(self._limits * allowed / max(prices @ self._limits, allowed))

    def _demand(self, aim: float) -> np.ndarray:
        """By what factor each interval's error must fall."""
        job, found, verdict = self._job, self.located, self.verdict
        # Where the path only touches a cap, further checks will mend its excess.
        touching = ~found.pinned & (self.found.slack > 0) & (found.slack <= 2 * self.found.slack)
        slack = np.where(touching & self._pure.all(), 0, found.slack)
        errors = found._replace(defect=self._weight * found.defect, slack=slack).total + self._drifting
        overshoot = self._overshoot(~self._pure | found.pinned[:, None])
        share = handover_excesses if sharing(self._iterate) else excesses
        demands = [share(errors, aim * self.scale), np.where(overshoot > 1, overshoot**2, 0)]
        ragged = self._ragged()
        if ragged.max() > 1:  # the gap goes as its square
            demands.append(np.where(ragged > 0.5, np.minimum(4 * ragged**2, _MOST_TIGHTENING**3), 0))
        if verdict is not None and not self.polished:  # the replay may have drifted from the program long before
            short = min(2 * max(ragged.max(), self._unsettled_costates()), _MOST_TIGHTENING)
            demands += [excesses(part, part.sum() / short) for part in (found.drift, np.abs(found.defect))]
        if verdict is not None and not verdict.optimal and aim == job.tol:
            # Where the replay is worse than the estimates explain, they miss something: tighten what could matter.
            unexplained = verdict.error * self.scale / max(found.total.sum(), job.tol * self.scale / 2)
            breach = verdict.violation / job.feasibility / max(self._overshoot().max(), 1)
            short = min(max(unexplained, breach, 2), _MOST_TIGHTENING)
            if short > 3 or (self.promising and not np.any(demands)):
                demands.append(excesses(found.drift, found.drift.sum() / short))
            if self.promising and (short > 3 or not demands[0].any()):
                demands.append(excesses(errors, errors.sum() / short))
        return np.max(demands, axis=0)
