"""A problem as a paper states it: its cost and its constraints, above its model."""

from __future__ import annotations

from collections.abc import Hashable

from ._definition import Definition
from .expressions._expression import Constraint, Expr
from .expressions._latex_layout import LatexEquation, LatexSection
from .expressions._latex_names import text_in_latex
from .expressions._latex_notation import integral, sum_of, time_in_latex
from .models._latex_model import GAP, ModelWriter
from .models._latex_terms import abbreviated

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}


def problem_sections(definition: Definition) -> list[LatexSection]:
    return _ProblemWriter(definition).sections()


class _ProblemWriter:
    def __init__(self, definition: Definition) -> None:
        expressions = [definition.running_cost, definition.terminal_cost]
        for constraint in definition.constraints.values():
            expressions += [constraint.left, constraint.right]
        if isinstance(definition.final_time, Expr):
            expressions.append(definition.final_time)
        self._definition = definition
        self._writer = ModelWriter(definition.model, expressions)
        self._formulas = self._writer.formulas
        self._start = time_in_latex(definition.start_time)
        self._end = self._formulas.new_name(["T"], otherwise="t_f")

    def sections(self) -> list[LatexSection]:
        definition = self._definition
        writer = self._writer
        writer.title()
        verb = "Maximise" if definition.maximize else "Minimise"
        writer.show(verb, [(self._formulas.new_name(["J"], otherwise="cost"), self._cost())])
        calendar = "" if definition.calendar is None else f" and $t = 0$ on {definition.calendar:%Y-%m-%d}"
        horizon = f"with ${writer.stated(self._end, definition.final_time)}${calendar}, subject to"
        writer.show(horizon, self._constraints())
        writer.model("and" if definition.constraints else horizon, definition.start_time)
        return writer.sections

    def _cost(self) -> str:
        running = self._formulas.term(self._definition.running_cost)
        terminal = self._formulas.term(self._definition.terminal_cost)
        parts = []
        if not running.is_number(0):
            parts.append(integral(self._formulas.factor(running), self._start, self._end))
        if not terminal.is_number(0):
            parts.append(self._formulas.text(terminal, self._end))
        return sum_of(parts)

    def _constraints(self) -> list[LatexEquation]:
        named = list(self._definition.constraints.items())
        places = abbreviated([self._kind(constraint) for _, constraint in named], leading=1)
        return [GAP if place is None else ("", self._constraint(*named[place])) for place in places]

    def _kind(self, constraint: Constraint) -> Hashable:
        """Equal for the members of a group of constraints, and None for one that has to do with no group."""
        left = self._formulas.term(constraint.left)
        right = self._formulas.term(constraint.right)
        if not (left.has_members or right.has_members):
            return None
        return left.form, constraint.sense, right.form, constraint.kind, constraint.time

    def _constraint(self, name: str, constraint: Constraint) -> str:
        formulas = self._formulas
        when = self._end if constraint.kind == "end" else "t"
        if constraint.time is not None:
            when = time_in_latex(constraint.time)
        if constraint.kind == "total":
            left = integral(formulas.factor(formulas.term(constraint.left)), self._start, self._end)
        else:
            left = formulas.text(formulas.term(constraint.left), when)
        right = formulas.text(formulas.term(constraint.right), when)
        comparison = f"{left} {_RELATIONS[constraint.sense]} {right}"
        if _is_named_by_its_text(name):
            return comparison
        return rf"{comparison} \qquad {text_in_latex(f'({name})')}"


def _is_named_by_its_text(name: str) -> bool:
    """As one is that was given in a list. Its name would only repeat it."""
    return any(f" {sense} " in name for sense in _RELATIONS)
