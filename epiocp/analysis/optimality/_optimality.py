"""Pontryagin's conditions for a problem, derived symbolically."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import sympy

from ..._errors import ModelError
from ...modeling._capping import capped
from ...modeling._definition import Definition
from ...modeling._delays import delays
from ...modeling._sympy import exact
from ...modeling._values import Free
from ...results import _summary
from ...results._trajectory import Trajectory, trajectory_data
from ._check import check
from ._latex import Printer, Section, display, document
from ._terms import Symbolic, derivative, gathered, quotient

_ADVANCED = (
    r"With $\chi$ for the indicator of an interval, $-\dot\lambda(t)$ is $\partial H / \partial x$ at $t$, plus for "
    r"each lag $\chi$ times the derivative of $H$ by the delayed $x$, one lag later:"
)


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
        stated = definition
        definition = capped(definition) if definition.peaks else definition
        once = [c.excess for c in definition.constraints.values() if c.kind in ("at", "end")]
        for node in delays([definition.terminal_cost, *once]):
            raise ModelError(
                f"The optimality system does not cover `{node}` in a terminal cost or a constraint at one time. It "
                "makes the costates jump one lag earlier: state it with ep.at at that time, or see solution.costates()."
            )
        self._definition = definition
        self._caps = list(definition.parameters)[len(stated.parameters) :]
        parts = self._parts = Symbolic(definition)
        self.multipliers = dict(parts.multipliers)

        weighted = [(sympy.S.One, parts.running_cost)]
        weighted += [(parts.costates[name], rate) for name, rate in parts.rates.items()]
        weighted += parts.adjoined("total") + parts.adjoined("path")
        ending = [(sympy.S.One, parts.terminal_cost), *parts.adjoined("end")]
        self.hamiltonian = sympy.Add(*(weight * part for weight, part in weighted))
        self._terms = weighted
        self._histories = parts.histories()
        self._weighted = weighted = weighted + parts.advanced(weighted)
        self.inputs = {symbol.name: value for value, symbol in parts.inputs.items()}
        for lag, symbol in parts.indicators.items():
            self.inputs[symbol.name] = sympy.Piecewise((1, parts.t < parts.end - lag), (0, True))

        self.adjoints = {name: gathered(weighted, x, -1) for name, x in parts.states.items()}
        self.transversality = {name: parts.at_end(gathered(ending, x)) for name, x in parts.states.items()}
        self.final_time_condition = None
        self._by_final_time = parts.at_end(gathered(ending, parts.t))
        if "final_time" in definition.free and isinstance(definition.final_time, Free):
            self.final_time_condition = parts.at_end(self.hamiltonian) + self._by_final_time

        self.control_laws: dict[str, Any] = {}
        self.switching_functions: dict[str, Any] = {}
        self._unclipped: dict[str, Any] = {}
        self._provisos: dict[str, Any] = {}
        for name in definition.controls:
            self.control_laws[name] = self._law(name)

        self.jumps: list[dict[str, Any]] = []
        for after in parts.impulses:
            pairs = [(parts.after[name], after.get(name, x)) for name, x in parts.states.items()]
            self.jumps.append({name: gathered(pairs, x) for name, x in parts.states.items()})
        for pair in parts.adjoined("at"):
            self.jumps.append({name: parts.after[name] + gathered([pair], x) for name, x in parts.states.items()})

    def _law(self, name: str) -> Any:
        parts = self._parts
        u = sympy.Symbol(name)
        lower, upper = parts.bounds[name]
        if lower == upper:
            return lower
        slope = gathered(self._weighted, u)
        curvature = derivative(slope, u)
        held = parts.over_hold(name)
        kinked = any(kink.has(u) for kink in slope.atoms(sympy.Heaviside, sympy.sign))
        if kinked or curvature.has(u):
            return self._implicit(name, slope, kinked)
        sign = parts.sign(parts.sense * curvature)
        push = gathered(self._weighted, u, -1).xreplace({u: 0})
        if sign is not None and sign <= 0:
            # H is least at a bound: the lower one if the chord between the two rises.
            switching = slope.xreplace({u: 0})
            if sign < 0 and (upper - lower).is_finite is not False:
                switching += curvature * (lower + upper) / 2
            switching = self.switching_functions[name] = held(parts.sense * switching)
            return sympy.Piecewise((lower, switching > 0), (upper, switching < 0), evaluate=False)
        if sign is None:
            self._provisos[name] = held(parts.sense * curvature)
        return self._clipped(name, quotient(held(push), held(curvature)))

    def _implicit(self, name: str, slope: Any, kinked: bool) -> Any:
        """A cost that is one power of the control still gives a closed form."""
        parts = self._parts
        u = sympy.Symbol(name)
        rest, term = slope.as_independent(u, as_Add=True)
        factor, power = term.as_independent(u, as_Add=False)
        base, exponent = power.as_base_exp()
        held = self._definition.model.controls[name].hold is not None
        convex = (
            parts.sign(factor) == parts.sense
            and parts.sign(exponent) == 1
            and parts.sign(parts.bounds[name][0]) in (0, 1)
        )
        if base == u and convex and not (kinked or held):
            push = gathered(self._weighted, u, -1).as_independent(u, as_Add=True)[0]
            return self._clipped(name, sympy.Max(0, quotient(push, factor), evaluate=False) ** (1 / exponent), True)
        return sympy.Eq(parts.over_hold(name)(slope), 0, evaluate=False)

    def _clipped(self, name: str, law: Any, nonnegative: bool = False) -> Any:
        self._unclipped[name] = law
        for clip, bound in zip((sympy.Max, sympy.Min), self._parts.bounds[name], strict=True):
            needless = bound.is_infinite or (nonnegative and bound == 0)
            law = law if needless else clip(bound, law, evaluate=False)
        return law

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
        answers = {name: [adjoint] for name, adjoint in self.adjoints.items()}
        for name, law in self.control_laws.items():
            answers[name] = [law, *([self._unclipped[name]] if name in self._unclipped else [])]
            if name in self.switching_functions:
                answers[name] = [self.switching_functions[name]]
            elif isinstance(law, sympy.Eq):
                answers[name] = [law.lhs]
        return check(self._parts, answers, derived, {} if where is None else where)

    def latex(self) -> str:
        """The whole system, to paste into a document that loads amsmath."""
        return document(self._sections())

    def _repr_latex_(self) -> str:
        return display(self._sections())

    def __repr__(self) -> str:
        parts = self._parts
        end = self._parts.end
        rows = [("H", self.hamiltonian)]
        rows += [(f"{parts.costates[name]}'", value) for name, value in self.adjoints.items()]
        rows += [(f"{parts.costates[name]}({end})", value) for name, value in self.transversality.items()]
        rows += self.control_laws.items()
        for jump in self.jumps:
            rows += [(f"{parts.costates[k]}^-", value) for k, value in jump.items() if value != parts.after[k]]
        if self.final_time_condition is not None:
            rows.append((f"H({end})", -self._by_final_time))
        shown = [(label, f"= {value.xreplace(parts.inputs)}") for label, value in rows]
        shown += [(name, f"= {value}") for name, value in self.inputs.items()]
        limits = zip(self._definition.controls, self._definition.max_changes, strict=True)
        shown += [
            (name, f"follows its law only where max_change={most:g} is slack")
            for name, most in limits
            if most < math.inf
        ]
        return _summary.text(f"Optimality system of {self._definition.model.name}", shown)

    def _sections(self) -> list[Section]:
        parts = self._parts
        definition = self._definition
        printer = Printer(parts)
        tex = printer.doprint
        end = printer.doprint(parts.end)
        costates = {name: tex(symbol) for name, symbol in parts.costates.items()}
        hamiltonian = printer.join([weight * part if weight == 1 else (weight, part) for weight, part in self._terms])
        sections: list[Section] = [
            ("The Hamiltonian is", [("H", hamiltonian)]),
            ("in which", [(tex(symbol), printer.in_full(value)) for value, symbol in parts.inputs.items()]),
            *self._before_the_start(printer),
            (
                _ADVANCED if parts.indicators else r"The costates satisfy $\dot\lambda = -\partial H / \partial x$:",
                [(r"\dot" + costates[name], tex(value)) for name, value in self.adjoints.items()],
            ),
        ]
        zero = [f"{costates[name]}({end})" for name, value in self.transversality.items() if value == 0]
        rows = [(f"{costates[name]}({end})", tex(value)) for name, value in self.transversality.items() if value != 0]
        rows += [(zero[k], " = ".join([*zero[k + 1 : k + 6], "0"])) for k in range(0, len(zero), 6)]
        sections.append((f"At the final time ${end}$,", rows))
        if self.final_time_condition is not None:
            heading = (
                f"Unless ${end}$ is on one of its bounds{', or at a break' * bool(len(definition.schedule.breaks))},"
            )
            sections.append((heading, [(f"H({end})", tex(-self._by_final_time))]))

        times = [printer.times(impulse, definition.start_time) for impulse in definition.model.impulses]
        times += [f"t = {c.time:.12g}" for c in definition.constraints.values() if c.kind == "at"]
        for when, jump in zip(times, self.jumps, strict=True):
            rows = [(costates[k] + "^{-}", tex(value)) for k, value in jump.items() if value != parts.after[k]]
            sections.append((f"At ${when}$ these costates jump, with any states taken just before an impulse:", rows))

        laws = []
        implicit = []
        for name, law in self.control_laws.items():
            u = tex(sympy.Symbol(name))
            if name in self.switching_functions:
                low, high = map(tex, parts.bounds[name])
                switch = rf"\sigma_{{{u}}}"
                cases = rf"\begin{{cases}} {low} & {switch} > 0 \\ {high} & {switch} < 0 \end{{cases}}"
                laws += [(f"{u}^{{*}}", cases), (switch, tex(self.switching_functions[name]))]
            elif isinstance(law, sympy.Eq):
                implicit.append((f"Where ${u}$ is between its bounds and $H$ is smooth,", [("0", tex(law.lhs))]))
            else:
                proviso = rf" \quad \text{{if }} {tex(self._provisos[name])} > 0" if name in self._provisos else ""
                laws.append((f"{u}^{{*}}", tex(law) + proviso))
        later = r", together with $\chi \, H$ at each later time at which they act" * bool(parts.indicators)
        sections += [(f"The controls {'maximise' if definition.maximize else 'minimise'} $H${later}:", laws), *implicit]
        sections += self._gradual(printer)
        if self.switching_functions:
            sections.append((r"On an interval where a $\sigma$ stays 0, its control is singular.", None))

        rows = []
        for name, constraint in definition.constraints.items():
            excess = printer.excess(name, constraint)
            multiplier = tex(self.multipliers[name])
            if constraint.sense == "==":
                rows.append(("0", excess))
            else:
                excess = excess if constraint.kind in ("at", "end") else rf"\left( {excess} \right)"
                rows.append(("0", rf"{multiplier} {excess}, \quad {multiplier} \ge 0"))
        sections.append(("The constraints hold, and their multipliers satisfy", rows))
        if any(constraint.kind == "path" for constraint in definition.constraints.values()):
            sections.append(("The costates may also jump where a constraint on the states alone is active.", None))
        sections += self._free_values(printer)
        return [(heading, rows) for heading, rows in sections if rows != []]

    def _before_the_start(self, printer: Printer) -> list[Section]:
        tex = printer.doprint
        start = exact(self._definition.start_time)
        rows = [
            (tex(late), rf"{tex(history)}, \quad t < {tex(start + lag)}")
            for late, lag, history in self._histories
            if history is not None
        ]
        sections: list[Section] = [("Until its lag has passed, a delayed term is its history:", rows)]
        if len(rows) < len(self._histories):
            sentence = "A delayed term with no history of its own has the initial states, and the controls off."
            sections.append((sentence, None))
        return sections

    def _gradual(self, printer: Printer) -> list[Section]:
        sections: list[Section] = []
        for name, control in self._definition.model.controls.items():
            if control.max_change is not None:
                u = printer.doprint(sympy.Symbol(name))
                most = printer.doprint(exact(control.max_change))
                change = rf"\dot{{{u}}}" if control.hold is None else f"{u}(t_{{k+1}}) - {u}(t_k)"
                sentence = (
                    f"That law holds only where the limit $|{change}| \\le {most}$ is slack on both sides. Over a run "
                    rf"in which it binds, and ${u}$ is between its bounds, $\int \partial H / \partial {u} \, dt = 0$."
                )
                sections.append((sentence, None))
        return sections

    def _free_values(self, printer: Printer) -> list[Section]:
        parts = self._parts
        definition = self._definition
        tex = printer.doprint
        span = rf"\int_{{{definition.start_time:.12g}}}^{{{tex(parts.end)}}}"
        multipliers = list(self.multipliers.values())[len(self.multipliers) - len(self._caps) :]
        rows = [
            (
                rf"{span} {tex(nu)} \, dt",
                tex(parts.at_end(parts.sense * derivative(parts.terminal_cost, sympy.Symbol(cap)))),
            )
            for cap, nu in zip(self._caps, multipliers, strict=True)
        ]
        sections: list[Section] = [("Each peak is a free limit, whose multiplier adds up to its price:", rows)]
        if free := [tex(sympy.Symbol(name)) for name in definition.free if name not in ("final_time", *self._caps)]:
            best = "greatest" if definition.maximize else "least"
            sections.append((f"The cost is also {best} in the free values ${', '.join(free)}$.", None))
        if set(definition.date_parameters) & set(definition.free):
            sentence = (
                r"Moving a date $\tau$ changes the cost at the rate $H(\tau^-) - H(\tau^+)$, to which an impulse "
                r"$x^+ = G$ adds $\lambda^+ \cdot \partial G / \partial t$. For a free value that only moves dates, "
                "these rates add up to 0, unless it is on a bound or a date is at another break."
            )
            sections.append((sentence, None))
        return sections


def optimality_system(problem: Any) -> OptimalitySystem:
    """Derive the Hamiltonian, the adjoint equations, their end and jump conditions, and the control laws.

    Args:
        problem: An `ep.Problem`. It need not be solved.

    Returns:
        The conditions in SymPy, with `.latex()` for a paper and `.check(...)` for your own derivation.

    Example:
        ep.optimality_system(problem).adjoints["I"]
    """
    # `Problem` is in a layer above this one. A result stands for the problem that it came from.
    is_result = isinstance(problem, Trajectory)
    definition = trajectory_data(problem).definition if is_result else getattr(problem, "_definition", None)
    if not isinstance(definition, Definition):
        raise ModelError(f"`optimality_system` needs an ep.Problem, which has a cost, not a {type(problem).__name__}.")
    return OptimalitySystem(definition)
