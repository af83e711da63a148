"""A model without delays that has the same equilibria and the same R0 as one with them. Its stability differs.

At rest a delayed value is the present one, so most delays just drop out. Two things would be lost by that alone:

- A queue, x' = g(t) - g(t - lag), would say 0 = 0, although it holds lag * g. Its outflow becomes x / lag.
- Infections that leave a stage of fixed length would pass for progression. They are counted as new where they arrive.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

from ...modeling._definition import Definition
from ...modeling._restating import with_dynamics, with_fields
from ...modeling.expressions._algebra import add_all
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import names_in, symbols
from ...modeling.models._delays import delay_operands, delays, lag_of, undelayed
from ...modeling.models._model_data import ModelData
from ._delay_terms import TermSampler, additive_terms
from ._infections import new_infections
from ._queues import Queue, as_queue, history_mismatch, replace_outflow


class DelayFreeModel:
    """`rates` and `new_infections` have no delays. If the model has none, they are its own.

    `model` is the one given, with any queue of incubating people added to its infected. The parameters in `varied`
    may take other values than the model's.
    """

    def __init__(self, model: ModelData, varied: Collection[str] = ()) -> None:
        self.model = model
        self.rates = model.rates()
        self.delays = delays(self.rates.values())
        self.lags = [delay_operands(delay.args).lag for delay in self.delays]
        self.queues: list[Queue] = []
        # For each equation with delays, its terms once the outflows of the queues are replaced.
        self._terms: dict[str, list[Expr]] = {}
        if not self.delays:
            return

        self._sampler = TermSampler(model, varied)
        stated_terms = {name: additive_terms(rate) for name, rate in self.rates.items() if delays([rate])}
        for name, terms in stated_terms.items():
            queue = as_queue(model, name, terms, self._sampler, varied)
            if queue is not None:
                self.queues.append(queue)
        for name, terms in stated_terms.items():
            self._terms[name] = self._replace_outflows(terms)
            self.rates[name] = _sum_at_rest(self._terms[name])
        self._count_queues_as_infected()

    def check_lags(self) -> None:
        """Refuse a lag whose value is not known, or not allowed."""
        for delay in self.delays:
            lag_of(delay, self.model.parameters)

    def _replace_outflows(self, terms: list[Expr]) -> list[Expr]:
        for queue in self.queues:
            terms = replace_outflow(self.model, terms, queue, self._sampler)
        return terms

    def _has_infected(self, term: Expr) -> bool:
        return not names_in([term]).isdisjoint(self.model.infected)

    def _count_queues_as_infected(self) -> None:
        """Those who incubate for a fixed time act on nothing, so a user need not have named them."""
        stated_rates = self.model.rates()
        for queue in reversed(self.queues):
            infected = self.model.infected
            if queue.name in infected or not self._has_infected(queue.inflow):
                continue
            feeds_infected = queue.name in names_in(self.rates[name] for name in infected)
            acted_as_stated = queue.name in names_in(stated_rates[name] for name in infected)
            if feeds_infected and not acted_as_stated:
                self.model = self.model.copy()
                self.model.infected.append(queue.name)

    @cached_property
    def new_infections(self) -> dict[str, Expr]:
        """The rate at which each infected compartment receives new infections."""
        stated = new_infections(self.model)
        if not self.delays:
            return dict(zip(stated, undelayed(list(stated.values())), strict=True))
        rates = {}
        for name, rate in stated.items():
            terms = self._replace_outflows(additive_terms(rate))
            arriving = [term for term in self._terms.get(name, []) if self._is_delayed_transmission(term, stated)]
            if arriving:
                terms = [term for term in terms if not self._is_delayed_transmission(term, stated)] + arriving
            rates[name] = _sum_at_rest(terms)
        return rates

    def _is_delayed_transmission(self, term: Expr, stated_infections: dict[str, Expr]) -> bool:
        """Whether `term` counts infections that happened earlier."""
        if not any(self._has_infected(delay_operands(delay.args).expr) for delay in delays([term])):
            return False
        rates = stated_infections.values()
        states = {symbol.name for symbol in symbols(rates) if symbol.kind == "state"}
        susceptible = states.difference(self.model.infected)
        if susceptible:
            return not susceptible.isdisjoint(names_in([term]))
        # The susceptibles are no state of their own, so only its form can mark a term as transmission.
        return any(self._sampler.ratio(term, rate) is not None for rate in rates)

    def remarks(self) -> list[str]:
        """On what the equilibria of `rates` leave out."""
        remarks = [
            f"`{name}` acts only by its change over a lag. States of rest in which it goes on "
            "growing, as a hazard does at an endemic state, are not sought: simulate for those."
            for name in self._acting_only_by_change()
        ]
        for queue in self.queues:
            mismatch = history_mismatch(self.model, queue)
            if mismatch is not None:
                remarks.append(mismatch)
        return remarks

    def _acting_only_by_change(self) -> list[str]:
        """The uninfected states that act only as x(t) - x(t - lag). The others may be at rest while these grow."""
        rates = list(self.rates.values())
        delayed_states = [symbol.name for symbol in symbols(self.delays) if symbol.kind == "state"]
        uninfected = [name for name in delayed_states if name not in self.model.infected]
        return [name for name in uninfected if not self._sampler.depends_on(rates, name)]


def delay_free_problem(definition: Definition) -> tuple[Definition, list[Expr]]:
    """A problem with the dynamics of the equivalent model, and its new infections by infected compartment."""
    delay_free = DelayFreeModel(definition.model)
    infections = list(delay_free.new_infections.values())
    if not definition.delayed:
        return definition, infections
    # The costs and constraints may have delays too, so they go. The new infections stand in as a cost, so that any
    # input that only they use is still compiled.
    dynamics_only = with_fields(
        definition, model=delay_free.model, running_cost=add_all(infections), terminal_cost=as_expr(0), constraints={}
    )
    return with_dynamics(dynamics_only, delay_free.rates, []), infections


def _sum_at_rest(terms: list[Expr]) -> Expr:
    return undelayed([add_all(terms)])[0]
