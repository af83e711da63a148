"""Pontryagin's conditions for a problem, derived symbolically.

With H = L + λ·f + ν·g for the constraints g on totals and on the path, and Φ = φ + ν·ψ for those at the end:

- Adjoint equations: λ' = -∂H/∂x.
- Transversality: λ(T) = ∂Φ/∂x.
- Controls: each minimises H between its bounds.
- A free final time: H(T) + ∂Φ/∂t = 0.
- An impulse x⁺ = G(x⁻): λ⁻ = (∂G/∂x)ᵀ λ⁺.
- A constraint ψ at one time: λ⁻ = λ⁺ + ν ∂ψ/∂x.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy

from ...modeling._capping import capped
from ...modeling._definition import Definition
from ...modeling.expressions._values import Free
from ._algebra import WeightedTerm, collected_derivative
from ._delays import SymbolicDelays, refuse_delays_at_instants
from ._laws import ControlLaw, control_law
from ._terms import SymbolicProblem


@dataclass(frozen=True, eq=False)
class NecessaryConditions:
    """The record behind an `OptimalitySystem`, which describes the fields that it shows."""

    problem: SymbolicProblem
    delays: SymbolicDelays
    peak_limits: list[str]  # the free values that stand for the peaks. Their constraints are the last ones.
    hamiltonian_terms: list[WeightedTerm]
    hamiltonian: Any
    adjoints: dict[str, Any]
    transversality: dict[str, Any]
    laws: dict[str, ControlLaw]
    jumps: list[dict[str, Any]]
    final_hamiltonian: Any  # what H(T) equals if the final time is free, and otherwise None
    final_time_condition: Any
    inputs: dict[str, Any]

    def changed_costates(self, jump: dict[str, Any]) -> dict[str, Any]:
        """The entries of one of `jumps` in which the costate does jump."""
        return {name: before for name, before in jump.items() if before != self.problem.costates_after[name]}


def derive_conditions(stated: Definition) -> NecessaryConditions:
    definition = capped(stated) if stated.peaks else stated
    refuse_delays_at_instants(definition)
    problem = SymbolicProblem(definition)
    delays = SymbolicDelays(problem)
    states = problem.states

    hamiltonian_terms = _hamiltonian_terms(problem)
    hamiltonian = sympy.Add(*(weight * expression for weight, expression in hamiltonian_terms))
    with_advanced = hamiltonian_terms + delays.advanced_terms(hamiltonian_terms)
    adjoints = {name: collected_derivative(with_advanced, x, sign=-1) for name, x in states.items()}
    laws = {name: control_law(problem, with_advanced, name) for name in definition.controls}

    terminal_terms = [WeightedTerm(sympy.S.One, problem.terminal_cost), *problem.constraint_terms("end")]
    transversality = {name: problem.at_end(collected_derivative(terminal_terms, x)) for name, x in states.items()}
    final_hamiltonian = None
    final_time_condition = None
    if "final_time" in definition.free and isinstance(definition.final_time, Free):
        terminal_slope = problem.at_end(collected_derivative(terminal_terms, problem.t))
        final_hamiltonian = -terminal_slope
        final_time_condition = problem.at_end(hamiltonian) + terminal_slope

    jumps = [_jump_at_impulse(problem, impulse) for impulse in problem.impulses]
    jumps += [_jump_at_constraint(problem, term) for term in problem.constraint_terms("at")]

    inputs = {symbol.name: piecewise for piecewise, symbol in problem.input_symbols.items()}
    return NecessaryConditions(
        problem=problem,
        delays=delays,
        peak_limits=list(definition.parameters)[len(stated.parameters) :],
        hamiltonian_terms=hamiltonian_terms,
        hamiltonian=hamiltonian,
        adjoints=adjoints,
        transversality=transversality,
        laws=laws,
        jumps=jumps,
        final_hamiltonian=final_hamiltonian,
        final_time_condition=final_time_condition,
        inputs=inputs | delays.indicator_functions(),
    )


def _hamiltonian_terms(problem: SymbolicProblem) -> list[WeightedTerm]:
    terms = [WeightedTerm(sympy.S.One, problem.running_cost)]
    terms += [WeightedTerm(problem.costates[name], rate) for name, rate in problem.rates.items()]
    return terms + problem.constraint_terms("total") + problem.constraint_terms("path")


def _jump_at_impulse(problem: SymbolicProblem, new_values: dict[str, Any]) -> dict[str, Any]:
    """By state, λ⁻ as the derivative of λ⁺·G."""
    states = problem.states
    terms = [WeightedTerm(problem.costates_after[name], new_values.get(name, x)) for name, x in states.items()]
    return {name: collected_derivative(terms, x) for name, x in states.items()}


def _jump_at_constraint(problem: SymbolicProblem, term: WeightedTerm) -> dict[str, Any]:
    return {name: problem.costates_after[name] + collected_derivative([term], x) for name, x in problem.states.items()}
