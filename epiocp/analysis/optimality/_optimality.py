"""The public front of the optimality system."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..._errors import ModelError
from ..._problem import Problem, problem_definition
from ...modeling._definition import Definition
from ...modeling.expressions._latex_layout import as_document, as_one_formula
from ...results import _summary
from ...results._trajectory import Trajectory, trajectory_data
from ._check import check_derivation
from ._conditions import NecessaryConditions, derive_conditions
from ._sections import latex_sections


class OptimalitySystem:
    """The necessary conditions for an optimum, in SymPy. The costate of `S` is `lambda_S`.

    When maximising, H is maximised and the constraints are subtracted from it. Each `ep.peak` is a free value,
    `peak`, with a path constraint that keeps its expression under it.

    With delays, a value at another time is a symbol of its own, such as `lambda_I(t + tau)`, and `chi` is 1 until a
    lag before the end and then 0. With several lags there are `chi_1`, `chi_2` and so on, from the shortest.

    Attributes:
        hamiltonian: L + λ·f, plus a multiplier times each constraint on a total or on the path.
        adjoints: By state, the derivative in time of its costate.
        transversality: By state, its costate at the final time.
        control_laws: By control, the minimiser of H; or, with no closed form, the equation that it solves
            between its bounds.
        switching_functions: For each bang-bang control, what is positive where it is on its lower bound.
        jumps: For each impulse, then each `ep.at` constraint, the costates just before it by state.
        final_time_condition: What is 0 at a free final time; None for a fixed one.
        multipliers: By constraint, the symbol of its multiplier.
        inputs: Each piecewise input by name.
    """

    def __init__(self, definition: Definition) -> None:
        conditions = derive_conditions(definition)
        self._conditions = conditions
        self.hamiltonian = conditions.hamiltonian
        self.adjoints = conditions.adjoints
        self.transversality = conditions.transversality
        self.control_laws = {name: law.formula for name, law in conditions.laws.items()}
        self.switching_functions = {
            name: law.switching_function for name, law in conditions.laws.items() if law.switching_function is not None
        }
        self.jumps = conditions.jumps
        self.final_time_condition = conditions.final_time_condition
        self.multipliers = dict(conditions.problem.multipliers)
        self.inputs = conditions.inputs

    def check(self, derived: Mapping[str, Any], where: Mapping[str, str] | None = None) -> dict[str, Any]:
        """Which of your own derivations differ, each with yours minus ours. Empty if they are all right.

        The costate of `S` is `lambda_S`, or `lambda_1` or `p_1` if it is the first state. With delays, write
        `S(t - tau)` and `lambda_S(t + tau)`, and `chi` or `chi(0, T - tau)` for the indicator of an advanced term.

        Args:
            derived: As text, the right-hand side of an adjoint equation under its state's name, or a control law,
                clipped or not, under its control's name.
            where: Shorthands that the text uses, such as `{"N": "S + I + R"}`.

        Returns:
            The differences, in SymPy, under the same names.
        """
        return check_derivation(self._conditions, derived, {} if where is None else where)

    def latex(self) -> str:
        """The whole system, to paste into a document that loads amsmath."""
        return as_document(latex_sections(self._conditions))

    def _repr_latex_(self) -> str:
        return as_one_formula(latex_sections(self._conditions))

    def __repr__(self) -> str:
        problem = self._conditions.problem
        definition = problem.definition
        rows = [(label, f"= {value.xreplace(problem.input_symbols)}") for label, value in _equations(self._conditions)]
        rows += [(name, f"= {value}") for name, value in self.inputs.items()]
        for name, max_change in zip(definition.controls, definition.max_changes, strict=True):
            if max_change < math.inf:
                rows.append((name, f"follows its law only where max_change={max_change:g} is slack"))
        return _summary.text(f"Optimality system of {definition.model.name}", rows)


def _equations(conditions: NecessaryConditions) -> list[tuple[str, Any]]:
    """Each left-hand side as plain text, with its right-hand side in SymPy."""
    costates = conditions.problem.costates
    end = conditions.problem.end
    equations = [("H", conditions.hamiltonian)]
    equations += [(f"{costates[name]}'", rate) for name, rate in conditions.adjoints.items()]
    equations += [(f"{costates[name]}({end})", value) for name, value in conditions.transversality.items()]
    equations += [(name, law.formula) for name, law in conditions.laws.items()]
    for jump in conditions.jumps:
        equations += [(f"{costates[name]}^-", before) for name, before in conditions.changed_costates(jump).items()]
    if conditions.final_hamiltonian is not None:
        equations.append((f"H({end})", conditions.final_hamiltonian))
    return equations


def optimality_system(problem: Any) -> OptimalitySystem:
    """Derive the Hamiltonian, the adjoint equations, their end and jump conditions, and the control laws.

    Args:
        problem: An `ep.Problem`. It need not be solved.

    Returns:
        The conditions in SymPy, with `.latex()` for a paper and `.check(...)` for your own derivation.

    Example:
        ep.optimality_system(problem).adjoints["I"]
    """
    if isinstance(problem, Trajectory):  # a result stands for the problem that it came from
        return OptimalitySystem(trajectory_data(problem).definition)
    if not isinstance(problem, Problem):
        raise ModelError(f"`optimality_system` needs an ep.Problem, which has a cost, not a {type(problem).__name__}.")
    return OptimalitySystem(problem_definition(problem))
