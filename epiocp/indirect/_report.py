"""A sweep as a solution: its costates, its shadow prices, and the sensitivities of its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from .._errors import SolveError
from .._message import Message
from .._options import Options
from ..modeling._definition import Definition
from ..modeling._functions import call, functions
from ..modeling.expressions._expression import Expr, as_expr
from ..results._solution_data import Evidence, SolutionData
from ..simulation._piecewise import Piecewise
from ._extremal import Extremal
from ._progress import Progress
from ._settings import DIAGNOSING
from .hamiltonian._pointwise import dense_function
from .passes._gradients import merit_by_knot, merit_by_parameter
from .passes._sweep import PontryaginSweep


@dataclass(frozen=True)
class Reporter:
    """Makes the solution or the error with which one solve ends."""

    options: Options
    progress: Progress

    def solution(self, extremal: Extremal, stats: dict[str, Any]) -> SolutionData:
        """That of an extremal which has had its verdict."""
        trajectory = extremal.trajectory
        assert trajectory is not None
        sweep = extremal.halved
        if extremal.doubt is None:
            evidence = self._evidence(sweep, "optimal", extremal.error, stats)
        else:
            doubt = Message(extremal.doubt, " Loosen `tol`, or use the direct method.")
            evidence = self._evidence(sweep, "inaccurate", extremal.error, stats).doubted(doubt)
        return SolutionData(
            sweep.definition, trajectory.p, trajectory.states, trajectory.controls, trajectory.cost, evidence
        )

    def failure(self, kind: type[SolveError], message: str | Message, sweep: PontryaginSweep | None) -> SolveError:
        """An error that carries `sweep`, if there is one, as its last iterate."""
        if sweep is None:
            return kind(message)
        iterate = sweep.iterate
        states = Piecewise(sweep.grid.edges, sweep.states)
        evidence = self._evidence(sweep, "failed", math.inf, {}).doubted(Message(message))
        return kind(message, SolutionData(sweep.definition, iterate.p, states, iterate.policy, sweep.cost, evidence))

    def _evidence(self, sweep: PontryaginSweep, status: str, error: float, further_stats: dict[str, Any]) -> Evidence:
        stats = {
            "method": "indirect",
            "iterations": self.progress.iterations,
            "steps": sweep.grid.step_count,
            **further_stats,
            "history": self.progress.history,
            "seconds": self.options.seconds,
        }
        costates = Piecewise(sweep.grid.edges, sweep.backward.costates)
        shadow_prices = dict(zip(sweep.hamiltonian.constraints, sweep.multipliers.tolist(), strict=True))
        return Evidence(status, float(error), costates, shadow_prices, _sensitivities(sweep), stats)


def _sensitivities(sweep: PontryaginSweep) -> dict[str, float]:
    """The derivative of the optimal cost by each parameter, by the envelope theorem.

    That is the merit's own derivative, plus what comes through any bound or final time that the parameter sets.
    """
    definition = sweep.definition
    chain_rule = definition.compiled.get("sweep limits", lambda: _compile_chain_rule(definition))
    (through_limits,) = call(chain_rule, sweep.iterate.p, _cost_by_limit(sweep))
    by_slot = merit_by_parameter(sweep) + through_limits[0]
    return dict(zip(definition.parameters, by_slot.tolist(), strict=False))  # the parameters come first in `p`


def _cost_by_limit(sweep: PontryaginSweep) -> np.ndarray:
    """The derivatives by the controls' lower bounds, their upper bounds, and the final time.

    That by a bound is the integral of ∂H/∂u over the times at which the control presses against it.
    """
    slope = sweep.backward.slopes.by_control
    u = sweep.backward.points.u
    lower, upper = sweep.iterate.bounds
    margin = DIAGNOSING.on_bound * np.abs(u).max(axis=0)
    on_lower = (u <= lower + margin) & (slope > 0)
    on_upper = (u >= upper - margin) & (slope < 0)
    by_lower = sweep.grid.weights @ np.where(on_lower, slope, 0.0)
    by_upper = sweep.grid.weights @ np.where(on_upper, slope, 0.0)
    by_final_time = merit_by_knot(sweep)[-1]
    is_control = sweep.definition.is_control
    return np.concatenate([by_lower[is_control], by_upper[is_control], [by_final_time]])


def _compile_chain_rule(definition: Definition) -> Any:
    """From `p` and the derivatives by those limits to the derivatives by `p`."""
    fn = functions(definition)
    controls = definition.model.controls.values()
    lowers = [control.lower for control in controls]
    uppers = [control.upper for control in controls]
    limits = [*lowers, *uppers, definition.final_time]
    values = fn.compile([limit if isinstance(limit, Expr) else as_expr(0) for limit in limits])
    by_limit = ca.SX.sym("by_limit", len(limits))
    return dense_function("limits", [fn.p, by_limit], [ca.gradient(ca.dot(by_limit, values), fn.p)])
