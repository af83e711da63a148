"""A model as a paper states it: sentences, each followed by its equations in LaTeX."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, groupby
from typing import Any

from ..expressions._expression import Expr, as_expr
from ..expressions._latex_layout import LatexEquation, LatexSection, as_one_formula, side_by_side
from ..expressions._latex_names import text_in_latex
from ..expressions._latex_notation import as_typed, fraction, time_in_latex
from ..expressions._values import Free
from ._delays import delay_operands
from ._latex_formulas import Formulas, subscript_of
from ._latex_terms import Term, abbreviated
from ._model_data import Control, Impulse, ModelData

HISTORIES = "Until its lag has passed, a delayed term is its history:"
DEFAULT_HISTORY = "A delayed term with no history of its own has the initial states, and the controls off."
GAP: LatexEquation = ("", r"\vdots")

_MOST_MEMBERS = 8  # of one group that are written out, however much they differ
# In a notebook, in characters of LaTeX. A browser takes seconds over a longer formula.
_LONGEST_SECTION = 5_000
_LONGEST_FORMULA = 25_000


def model_sections(model: ModelData) -> list[LatexSection]:
    writer = ModelWriter(model)
    writer.title()
    writer.model("", start=0.0)
    return writer.sections


def for_notebook(sections: list[LatexSection]) -> str | None:
    """One formula, with each long section cut short. None if it is still too long to typeset."""
    shortened = []
    for sentence, equations in sections:
        lengths = accumulate(len(left) + len(right) for left, right in equations)
        rows = equations[: bisect_right(list(lengths), _LONGEST_SECTION)]
        if len(rows) < len(equations):
            rows.append(("", rf"\text{{and {len(equations) - len(rows)} more rows, which latex() has}}"))
        shortened.append(LatexSection(sentence, rows))
    # KaTeX, which VS Code has, refuses a formula with a few hundred macros, and the thin space is one.
    formula = as_one_formula(shortened).replace(r"\,", r"\mkern3mu ")
    return formula if len(formula) <= _LONGEST_FORMULA else None


class ModelWriter:
    """Each public method adds to `sections`. `formulas` can print the model's expressions, and the `others`."""

    def __init__(self, model: ModelData, others: Iterable[Expr] = ()) -> None:
        self.sections: list[LatexSection] = []
        self._model = model
        self._rates = _rates_as_written(model)
        subscripts = {rate: subscript_of(state) for state, rate in self._rates.items()}
        self.formulas = Formulas(model, [*self._rates.values(), *_other_expressions(model), *others], subscripts)
        self._names = self.formulas.names

    def say(self, sentence: str) -> None:
        self.sections.append(LatexSection(sentence, []))

    def show(self, sentence: str, equations: list[LatexEquation]) -> None:
        """With no equations to introduce, the sentence is left out too."""
        if equations:
            self.sections.append(LatexSection(sentence, equations))

    def value(self, value: float | Expr) -> str:
        if isinstance(value, Expr):
            return self.formulas.text(self.formulas.term(value))
        return as_typed(value)

    def stated(self, symbol: str, value: float | Free | Expr) -> str:
        """That `symbol` has this value, or is free between its bounds."""
        if not isinstance(value, Free):
            return f"{symbol} = {self.value(value)}"
        opening = "(" if value.lower == -math.inf else "["
        closing = ")" if value.upper == math.inf else "]"
        off = "" if value.off is None else rf", \text{{ off at }} {as_typed(value.off)}"
        return rf"{symbol} \text{{ free in }} {opening}{as_typed(value.lower)}, {as_typed(value.upper)}{closing}{off}"

    def title(self) -> None:
        if name := str(self._model.name):
            self.say(f"${text_in_latex(name, command='textbf')}$.")

    def model(self, introduction: str, start: float) -> None:
        """All of it. This comes last, since it explains the names in whatever has been written."""
        self._equations(introduction)
        end_of_equations = len(self.sections)
        start_time = time_in_latex(start)
        self.show("Initial values:", self._values(self._model.initial, suffix=f"({start_time})"))
        self.show("Parameters:", self._values(self._model.parameters, suffix=""))
        self._controls()
        for impulse in self._model.impulses:
            self._impulse(impulse)
        self._infected()
        self._labels()
        self.sections[end_of_equations:end_of_equations] = self._explanations()

    def _equations(self, introduction: str) -> None:
        if not self._rates:
            self.say("It has no states.")
        rows = self._by_state(self._rates, lambda state: fraction(_differential(state), "dt"))
        self.show(introduction, rows)

    def _by_state(self, expressions: Mapping[str, Expr], left_side: Callable[[str], str]) -> list[LatexEquation]:
        rows = []
        for group in _groups(expressions):
            for state in _members(group, lambda state: self._form(expressions[state]), leading=1):
                rows.append(GAP if state is None else (left_side(self._names[state]), self.value(expressions[state])))
        return rows

    def _form(self, value: Any) -> Hashable:
        """Equal for values that differ only in numbers and indices."""
        return self.formulas.term(value).form if isinstance(value, Expr) else type(value).__name__

    def _listed(
        self, names: Iterable[str], kind: Callable[[str], Hashable], item: Callable[[str], str]
    ) -> list[LatexEquation]:
        """Short items side by side. Each group has rows of its own."""
        rows = []
        singles: list[str] = []
        for group in _groups(names):
            items = [r"\ldots" if name is None else item(name) for name in _members(group, kind, leading=2)]
            if len(items) == 1:
                singles += items
                continue
            rows += side_by_side(singles) + side_by_side(items)
            singles = []
        return rows + side_by_side(singles)

    def _values(self, values: Mapping[str, Any], suffix: str) -> list[LatexEquation]:
        def item(name: str) -> str:
            return self.stated(self._names[name] + suffix, values[name])

        return self._listed(values, lambda name: self._form(values[name]), item)

    def _controls(self) -> None:
        controls = self._model.controls

        def kind(name: str) -> Hashable:
            control = controls[name]
            settings = (control.lower, control.upper, control.off, control.max_change, control.hold)
            return tuple(map(self._form, settings))

        self.show("Controls:", self._listed(controls, kind, lambda name: self._control(name, controls[name])))

    def _control(self, name: str, control: Control) -> str:
        u = self._names[name]
        lower = None if control.lower is None else self.value(control.lower)
        upper = None if control.upper is None else self.value(control.upper)
        if lower is None:
            parts = [rf"{u} \text{{ unbounded}}" if upper is None else rf"{u} \le {upper}"]
        elif upper is None:
            parts = [rf"{u} \ge {lower}"]
        else:
            parts = [f"{u} = {lower}" if lower == upper else rf"{lower} \le {u} \le {upper}"]
        if control.hold is not None:
            parts.append(rf"\text{{ held for }} {as_typed(control.hold)}")
        if control.max_change is not None:
            change = rf"\dot{{{u}}}" if control.hold is None else rf"\Delta {u}"
            parts.append(rf"\text{{ with }} |{change}| \le {as_typed(control.max_change)}")
        if control.off is not None:
            parts.append(rf"\text{{ and off at }} {self.value(control.off)}")
        return " ".join(parts)

    def _impulse(self, impulse: Impulse) -> None:
        if impulse.every is not None:
            when = f"Every ${as_typed(impulse.every)}$ from the start"
        else:
            places = abbreviated(["time"] * len(impulse.at), leading=3)
            times = [r"\ldots" if place is None else self.value(impulse.at[place]) for place in places]
            when = f"At $t = {', '.join(times)}$" if times else "At no time"
        self.show(f"{when}, the states jump:", self._by_state(impulse.jumps, lambda state: f"{state}(t^{{+}})"))

    def _infected(self) -> None:
        names = []
        for group in _groups(self._model.infected):
            members = _members(group, lambda _: "member", leading=2)
            names += [r"\ldots" if name is None else self._names[name] for name in members]
        rows = side_by_side(names)
        if len(rows) == 1:
            self.say(f"Infected: ${', '.join(names)}$.")
        else:
            self.show("Infected:", rows)
        rates = self._model.new_infections or {}
        self.show("New infections:", self._by_state(rates, lambda state: rf"\mathcal{{F}}_{{{state}}}"))

    def _labels(self) -> None:
        labels = self._model.labels

        def item(name: str) -> str:
            return self._names[name] + text_in_latex(f": {labels[name]}")

        self.show("Labels:", self._listed(labels, lambda _: "member", item))

    def _explanations(self) -> list[LatexSection]:
        formulas = self.formulas
        definitions = []
        series = []
        histories = []
        has_default_history = False
        for term, is_delay in formulas.to_explain:  # the list grows, since a definition may use further names
            if term.op == "series":
                series.append(self._series(term))
            elif not is_delay:
                definitions.append((formulas.text(term), formulas.definition(term)))
            elif (history := delay_operands(term.args).history) is None:
                has_default_history = True
            else:
                histories.append((formulas.definition(term), formulas.text(history, formulas.earlier(term))))

        sections = [LatexSection("where", definitions)] if definitions else []
        sections += series
        if histories:
            sections.append(LatexSection(HISTORIES, [("", f"{term} = {history}") for term, history in histories]))
        if has_default_history:
            sections.append(LatexSection(DEFAULT_HISTORY, []))
        return sections

    def _series(self, term: Term) -> LatexSection:
        table = term.data
        items = []
        for place in abbreviated(["point"] * len(table.times), leading=2):
            if place is None:
                items.append(r"\ldots")
            else:
                point = self.formulas.text(term, time_in_latex(table.times[place]))
                items.append(f"{point} = {as_typed(table.values[place])}")
        how = "joins these values by lines" if table.kind == "linear" else "holds each of these values until the next"
        return LatexSection(f"${self.formulas.text(term)}$ {how}:", side_by_side(items))


def _rates_as_written(model: ModelData) -> dict[str, Expr]:
    """Each state's equation, and then its flows in the order declared. `ModelData.rates` puts the inflows first."""
    rates = {name: model.equations.get(name, as_expr(0)) for name in model.initial}
    for flow in model.flows:
        if flow.source is not None:
            rates[flow.source] -= flow.rate
        if flow.target is not None:
            rates[flow.target] += flow.rate
    return rates


def _other_expressions(model: ModelData) -> list[Expr]:
    """All but the equations."""
    values: list[Any] = [*model.initial.values(), *(model.new_infections or {}).values()]
    for control in model.controls.values():
        values += [control.lower, control.upper, control.off]
    for impulse in model.impulses:
        values += [*impulse.jumps.values(), *impulse.at]
    return [value for value in values if isinstance(value, Expr)]


def _groups(names: Iterable[str]) -> Iterator[list[str]]:
    """The members of each group. A name that is in none comes alone."""
    for _, members in groupby(names, key=lambda name: name.partition("[")[0]):
        yield list(members)


def _members(group: Sequence[str], kind: Callable[[str], Hashable], leading: int) -> list[str | None]:
    """Those to write out, with None for each gap. One that is of a kind of its own is among them, if there is room."""
    places = abbreviated([kind(name) for name in group], leading)
    if len(places) - places.count(None) > _MOST_MEMBERS:
        places = abbreviated(["member"] * len(group), leading=2)
    return [None if place is None else group[place] for place in places]


def _differential(state: str) -> str:
    is_word = state.startswith((r"\mathrm", r"\text"))
    return rf"d\,{state}" if is_word else f"d{state}"
