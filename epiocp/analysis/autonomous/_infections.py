"""Which flows are new infections."""

from __future__ import annotations

from ..._errors import ModelError
from ...modeling.expressions._algebra import add_all
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.models._model_data import ModelData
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

    The birth of an infected host is a new infection; what is shed into a reservoir is not.
    """
    hosts = _host_states(model)
    inflows: dict[str | None, list[Expr]] = {name: [] for name in model.infected}
    for flow in model.flows:
        becomes_infected = flow.target in inflows and flow.source not in inflows
        if becomes_infected and flow.target in hosts:
            inflows[flow.target].append(flow.rate)
    return {name: add_all(inflows[name]) for name in model.infected if inflows[name]}


def _host_states(model: ModelData) -> set[str]:
    """The uninfected states, and the infected ones that flows join to them, however indirectly."""
    hosts = set(model.initial) - set(model.infected)
    pairs = [{flow.source, flow.target} for flow in model.flows if flow.source and flow.target]
    while True:
        joined = hosts.union(*(pair for pair in pairs if pair & hosts))
        if joined == hosts:
            return hosts
        hosts = joined
