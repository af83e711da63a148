"""The law of each control: the minimiser of H between its bounds, by the form that H has in that control.

- A convex parabola: its vertex, clipped.
- A line or a concave parabola: one bound or the other, by the sign of a switching function.
- One convex power: a root, clipped.
- Anything else: the equation ∂H/∂u = 0.

For a maximum, convex and concave change places. For a held control, H is integrated over each period.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy

from ._algebra import WeightedTerm, collected_derivative, derivative, quotient
from ._terms import SymbolicBounds, SymbolicProblem


@dataclass(frozen=True)
class ControlLaw:
    """Each field but the first is None where it does not apply."""

    formula: Any  # the control's value, or else an equation for it
    unclipped: Any = None  # that value, were there no bounds
    switching_function: Any = None  # positive where the control is on its lower bound
    proviso: Any = None  # what must be positive for the law to hold, if its sign is not known

    @property
    def is_equation(self) -> bool:
        return isinstance(self.formula, sympy.Eq)


def control_law(problem: SymbolicProblem, hamiltonian: Sequence[WeightedTerm], name: str) -> ControlLaw:
    """`hamiltonian` has the terms of H, and any advanced ones."""
    u = problem.controls[name]
    bounds = problem.bounds[name]
    if bounds.lower == bounds.upper:
        return ControlLaw(bounds.lower)

    slope = collected_derivative(hamiltonian, u)
    curvature = derivative(slope, u)
    if any(kink.has(u) for kink in slope.atoms(sympy.Heaviside, sympy.sign)):
        return _stationarity(problem, name, slope)
    if curvature.has(u):
        return _power_law(problem, hamiltonian, name, slope) or _stationarity(problem, name, slope)

    convexity = problem.sign(problem.sense * curvature)
    if convexity is not None and convexity <= 0:
        return _bang_bang(problem, name, slope, curvature, is_concave=convexity < 0)

    # The negative is collected afresh, so that it reads (λ_S - λ_R) and not -(λ_R - λ_S).
    descent_at_zero = collected_derivative(hamiltonian, u, sign=-1).xreplace({u: 0})
    vertex = quotient(problem.over_hold(name, descent_at_zero), problem.over_hold(name, curvature))
    law = _clipped(vertex, bounds)
    if convexity is None:
        return replace(law, proviso=problem.over_hold(name, problem.sense * curvature))
    return law


def _stationarity(problem: SymbolicProblem, name: str, slope: Any) -> ControlLaw:
    return ControlLaw(sympy.Eq(problem.over_hold(name, slope), 0, evaluate=False))


def _bang_bang(problem: SymbolicProblem, name: str, slope: Any, curvature: Any, *, is_concave: bool) -> ControlLaw:
    """H is least at a bound: the lower one if the chord between the two rises."""
    lower, upper = problem.bounds[name]
    chord_slope = slope.xreplace({problem.controls[name]: 0})
    if is_concave and (upper - lower).is_finite is not False:  # SymPy says None where it cannot tell
        chord_slope += curvature * (lower + upper) / 2
    switching = problem.over_hold(name, problem.sense * chord_slope)
    formula = sympy.Piecewise((lower, switching > 0), (upper, switching < 0), evaluate=False)
    return ControlLaw(formula, switching_function=switching)


def _power_law(
    problem: SymbolicProblem, hamiltonian: Sequence[WeightedTerm], name: str, slope: Any
) -> ControlLaw | None:
    """If ∂H/∂u = a uⁿ - b, with a and n positive and u never negative, then u = (max(0, b/a))^(1/n)."""
    u = problem.controls[name]
    lower, upper = problem.bounds[name]
    _, varying = slope.as_independent(u, as_Add=True)
    factor, power = varying.as_independent(u, as_Add=False)
    base, exponent = power.as_base_exp()
    if base != u or problem.definition.model.controls[name].hold is not None:
        return None
    is_convex = problem.sign(factor) == problem.sense and problem.sign(exponent) == 1
    if not is_convex or problem.sign(lower) not in (0, 1):
        return None

    descent_at_zero, _ = collected_derivative(hamiltonian, u, sign=-1).as_independent(u, as_Add=True)
    root = sympy.Max(0, quotient(descent_at_zero, factor), evaluate=False) ** (1 / exponent)
    needed_lower = -sympy.oo if lower == 0 else lower  # the root is never negative
    return _clipped(root, SymbolicBounds(needed_lower, upper))


def _clipped(unclipped: Any, bounds: SymbolicBounds) -> ControlLaw:
    formula = unclipped
    if not bounds.lower.is_infinite:
        formula = sympy.Max(bounds.lower, formula, evaluate=False)
    if not bounds.upper.is_infinite:
        formula = sympy.Min(bounds.upper, formula, evaluate=False)
    return ControlLaw(formula, unclipped=unclipped)
