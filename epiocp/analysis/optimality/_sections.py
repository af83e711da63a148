"""The optimality system as a paper states it: sentences, each followed by its equations in LaTeX."""

from __future__ import annotations

import sympy

from ...modeling._sympy import exact
from ...modeling.expressions._expression import Constraint
from ...modeling.expressions._latex_layout import LatexEquation, LatexSection
from ...modeling.expressions._latex_notation import cases, integral, time_in_latex
from ...modeling.models._latex_model import DEFAULT_HISTORY, HISTORIES
from ...modeling.models._model_data import Impulse
from ._algebra import derivative
from ._conditions import NecessaryConditions
from ._laws import ControlLaw
from ._printer import PaperPrinter, negatives_last

_ZEROS_IN_A_ROW = 6  # final costates, as λ₁(T) = λ₂(T) = ... = 0
_TIMES_LISTED = 6  # of an impulse
_REPEATS_LISTED = 3  # of an impulse that repeats

_ADJOINTS = r"The costates satisfy $\dot\lambda = -\partial H / \partial x$:"
_ADVANCED_ADJOINTS = (
    r"With $\chi$ for the indicator of an interval, $-\dot\lambda(t)$ is $\partial H / \partial x$ at $t$, plus for "
    r"each lag $\chi$ times the derivative of $H$ by the delayed $x$, one lag later:"
)
_ADVANCED_CONTROLS = r", together with $\chi \, H$ at each later time at which they act"
_SINGULAR = r"On an interval where a $\sigma$ stays 0, its control is singular."
_JUNCTIONS = "The costates may also jump where a constraint on the states alone is active."
_FREE_DATES = (
    r"Moving a date $\tau$ changes the cost at the rate $H(\tau^-) - H(\tau^+)$, to which an impulse "
    r"$x^+ = G$ adds $\lambda^+ \cdot \partial G / \partial t$. For a free value that only moves dates, "
    "these rates add up to 0, unless it is on a bound or a date is at another break."
)


def latex_sections(conditions: NecessaryConditions) -> list[LatexSection]:
    writer = _SectionWriter(conditions)
    writer.hamiltonian()
    writer.histories()
    writer.adjoints()
    writer.final_conditions()
    writer.jumps()
    writer.control_laws()
    writer.limits_on_changes()
    writer.singular_arcs()
    writer.constraints()
    writer.peaks()
    writer.free_values()
    return writer.sections


class _SectionWriter:
    """Each public method adds its sections to `sections`, if the problem has any."""

    def __init__(self, conditions: NecessaryConditions) -> None:
        self.sections: list[LatexSection] = []
        self._conditions = conditions
        self._problem = conditions.problem
        self._definition = conditions.problem.definition
        self._has_advanced_terms = bool(conditions.delays.indicators)
        self._printer = PaperPrinter(conditions.problem, conditions.delays)
        self._tex = self._printer.doprint
        self._end = self._tex(self._problem.end)
        self._costates = {name: self._tex(costate) for name, costate in self._problem.costates.items()}

    def _say(self, sentence: str) -> None:
        self.sections.append(LatexSection(sentence, []))

    def _show(self, sentence: str, equations: list[LatexEquation]) -> None:
        """With no equations to introduce, the sentence is left out too."""
        if equations:
            self.sections.append(LatexSection(sentence, equations))

    def _integral(self, integrand: str) -> str:
        return integral(integrand, time_in_latex(self._definition.start_time), self._end)

    def hamiltonian(self) -> None:
        printer = self._printer
        self._show("The Hamiltonian is", [("H", printer.weighted_sum(self._conditions.hamiltonian_terms))])
        inputs = self._problem.input_symbols
        self._show("in which", [(self._tex(symbol), printer.cases(piecewise)) for piecewise, symbol in inputs.items()])

    def histories(self) -> None:
        tex = self._tex
        start = exact(self._definition.start_time)
        delayed = self._conditions.delays.expressions
        equations = []
        for expression, lag, history in delayed:
            if history is not None:
                equations.append((tex(expression), rf"{tex(history)}, \quad t < {tex(start + lag)}"))
        self._show(HISTORIES, equations)
        if len(equations) < len(delayed):
            self._say(DEFAULT_HISTORY)

    def adjoints(self) -> None:
        rates = self._conditions.adjoints
        equations = [(r"\dot" + self._costates[name], self._tex(rate)) for name, rate in rates.items()]
        self._show(_ADVANCED_ADJOINTS if self._has_advanced_terms else _ADJOINTS, equations)

    def final_conditions(self) -> None:
        end = self._end
        equations = []
        zeros = []
        for name, value in self._conditions.transversality.items():
            final_costate = f"{self._costates[name]}({end})"
            if value == 0:
                zeros.append(final_costate)
            else:
                equations.append((final_costate, self._tex(value)))
        for start in range(0, len(zeros), _ZEROS_IN_A_ROW):
            first, *others = zeros[start : start + _ZEROS_IN_A_ROW]
            equations.append((first, " = ".join([*others, "0"])))
        self._show(f"At the final time ${end}$,", equations)

        final_hamiltonian = self._conditions.final_hamiltonian
        if final_hamiltonian is not None:
            or_break = ", or at a break" if len(self._definition.schedule.breaks) else ""
            sentence = f"Unless ${end}$ is on one of its bounds{or_break},"
            self._show(sentence, [(f"H({end})", self._tex(final_hamiltonian))])

    def jumps(self) -> None:
        definition = self._definition
        times = [self._impulse_times(impulse) for impulse in definition.impulses]
        times += [time_in_latex(c.time) for c in definition.constraints.values() if c.time is not None]
        for when, jump in zip(times, self._conditions.jumps, strict=True):
            changed = self._conditions.changed_costates(jump)
            equations = [(self._costates[name] + "^{-}", self._tex(before)) for name, before in changed.items()]
            sentence = f"At $t = {when}$ these costates jump, with any states taken just before an impulse:"
            self._show(sentence, equations)

    def _impulse_times(self, impulse: Impulse) -> str:
        listed = impulse.at[:_TIMES_LISTED]
        if impulse.every is not None:
            start = self._definition.start_time
            times = [time_in_latex(start + count * impulse.every) for count in range(1, _REPEATS_LISTED + 1)]
        elif impulse.dated:
            times = [self._tex(date) for date in self._problem.convert(listed)]
        else:
            times = [time_in_latex(time) for time in listed]
        if impulse.every is not None or len(listed) < len(impulse.at):
            times.append(r"\ldots")
        return ", ".join(times)

    def control_laws(self) -> None:
        laws = self._conditions.laws
        explicit = []
        for name, law in laws.items():
            if not law.is_equation:
                explicit += self._explicit_law(name, law)
        verb = "maximise" if self._definition.maximize else "minimise"
        later = _ADVANCED_CONTROLS if self._has_advanced_terms else ""
        self._show(f"The controls {verb} $H${later}:", explicit)

        for name, law in laws.items():
            if law.is_equation:
                u = self._tex(self._problem.controls[name])
                self._show(f"Where ${u}$ is between its bounds and $H$ is smooth,", [("0", self._tex(law.formula.lhs))])

    def _explicit_law(self, name: str, law: ControlLaw) -> list[LatexEquation]:
        tex = self._tex
        u = tex(self._problem.controls[name])
        optimum = f"{u}^{{*}}"
        if law.switching_function is not None:
            lower, upper = self._problem.bounds[name]
            sigma = rf"\sigma_{{{u}}}"
            bang_bang = cases([(tex(lower), f"{sigma} > 0"), (tex(upper), f"{sigma} < 0")])
            return [(optimum, bang_bang), (sigma, tex(law.switching_function))]
        if law.proviso is not None:
            return [(optimum, rf"{tex(law.formula)} \quad \text{{if }} {tex(law.proviso)} > 0")]
        return [(optimum, tex(law.formula))]

    def limits_on_changes(self) -> None:
        for name, control in self._definition.model.controls.items():
            if control.max_change is None:
                continue
            u = self._tex(self._problem.controls[name])
            limit = self._tex(exact(control.max_change))
            change = rf"\dot{{{u}}}" if control.hold is None else f"{u}(t_{{k+1}}) - {u}(t_k)"
            self._say(
                f"That law holds only where the limit $|{change}| \\le {limit}$ is slack on both sides. Over a run "
                rf"in which it binds, and ${u}$ is between its bounds, $\int \partial H / \partial {u} \, dt = 0$."
            )

    def singular_arcs(self) -> None:
        if any(law.switching_function is not None for law in self._conditions.laws.values()):
            self._say(_SINGULAR)

    def constraints(self) -> None:
        constraints = self._definition.constraints
        equations = [("0", self._complementarity(name, constraint)) for name, constraint in constraints.items()]
        self._show("The constraints hold, and their multipliers satisfy", equations)
        if any(constraint.kind == "path" for constraint in constraints.values()):
            self._say(_JUNCTIONS)

    def _complementarity(self, name: str, constraint: Constraint) -> str:
        """What is 0: an equality's excess, or an inequality's times its multiplier."""
        excess = self._excess(name, constraint)
        if constraint.sense == "==":
            return excess
        multiplier = self._tex(self._problem.multipliers[name])
        has_brackets = constraint.kind in ("at", "end")
        factor = excess if has_brackets else rf"\left( {excess} \right)"
        return rf"{multiplier} {factor}, \quad {multiplier} \ge 0"

    def _excess(self, name: str, constraint: Constraint) -> str:
        printer = self._printer
        left, right = self._problem.sides[name]
        if constraint.kind == "total":
            total = self._integral(printer.factor(left))
            if right == 0:
                return total
            return total + f" + {self._tex(-right)}".replace("+ -", "- ")
        excess = printer.ordered_sum(negatives_last(sympy.Add.make_args(left - right)))
        if constraint.kind == "path":
            return excess
        when = self._end if constraint.time is None else time_in_latex(constraint.time)
        return rf"\left[ {excess} \right]_{{t = {when}}}"

    def peaks(self) -> None:
        problem = self._problem
        limits = self._conditions.peak_limits
        multipliers = list(problem.multipliers.values())[len(problem.multipliers) - len(limits) :]
        equations = []
        for limit, multiplier in zip(limits, multipliers, strict=True):
            price = problem.at_end(problem.sense * derivative(problem.terminal_cost, sympy.Symbol(limit)))
            equations.append((self._integral(self._tex(multiplier)), self._tex(price)))
        self._show("Each peak is a free limit, whose multiplier adds up to its price:", equations)

    def free_values(self) -> None:
        definition = self._definition
        already_covered = {"final_time", *self._conditions.peak_limits}
        names = [self._tex(sympy.Symbol(name)) for name in definition.free if name not in already_covered]
        if names:
            best = "greatest" if definition.maximize else "least"
            self._say(f"The cost is also {best} in the free values ${', '.join(names)}$.")
        if any(name in definition.free for name in definition.date_parameters):
            self._say(_FREE_DATES)
