"""Which flows are new infections."""

from __future__ import annotations

from collections.abc import Set

from ..._errors import ModelError
from ...modeling.expressions._algebra import add_all
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import names_in, walk
from ...modeling.models._model_data import Flow, ModelData
from ._wording import listed


def check_infected(model: ModelData) -> None:
    if not model.infected:
        raise ModelError("The model declares no infected compartments. Name them, as in model.infected(E, I).")


def new_infections(model: ModelData) -> dict[str, Expr]:
    """The rate at which each infected compartment receives new infections: as declared, or else read from the flows."""
    check_infected(model)
    rates = model.new_infections
    if rates is None:
        rates = _flows_into_infection(model)
    if not rates:
        raise ModelError(
            f"No flow leads into {listed(model.infected)} from another compartment, so the new infections are "
            f'not known. Give them: model.infected(..., new_infections={{"{model.infected[0]}": ...}}).'
        )
    return {name: rates.get(name, as_expr(0)) for name in model.infected}


def _flows_into_infection(model: ModelData) -> dict[str, Expr]:
    """The total of the flows into each infected compartment that do not come from another one.

    The birth of an infected host is a new infection; what is shed into a reservoir is not. Hosts are those that flows
    join to the uninfected, and those whose susceptibles are written as a total less the infected.
    """
    infected = set(model.infected)
    inflows = [flow for flow in model.flows if flow.target in infected and flow.source not in infected]
    hosts = _joined_to(model, set(model.initial) - infected)
    for flow in inflows:
        if flow.target not in hosts and _infects_hidden_susceptibles(model, flow):
            hosts |= _joined_to(model, {flow.target})
    new = [flow for flow in inflows if flow.target in hosts]
    if not new:
        # With no hosts to catch it from them, compartments that breed by themselves are no reservoir.
        new = [flow for flow in inflows if names_in([flow.rate]) & _joined_to(model, {flow.target})]
    targets = [name for name in model.infected if any(flow.target == name for flow in new)]
    return {name: add_all(flow.rate for flow in new if flow.target == name) for name in targets}


def _infects_hidden_susceptibles(model: ModelData, flow: Flow) -> bool:
    """Whether its rate is like a (M - Z) I: other infected, times a total less those that the flow adds to."""
    own = _joined_to(model, {flow.target})
    subtracted = names_in(node.args[1] for node in walk([flow.rate]) if node.op == "subtract")
    other_infected = names_in([flow.rate]).intersection(model.infected) - own
    return bool(subtracted & own) and bool(other_infected)


def _joined_to(model: ModelData, states: Set[str | None]) -> set[str | None]:
    """These states, and those that flows join to them, however indirectly."""
    pairs = [{flow.source, flow.target} for flow in model.flows if flow.source and flow.target]
    joined = set(states)
    while True:
        more = joined.union(*(pair for pair in pairs if pair & joined))
        if more == joined:
            return joined
        joined = more
