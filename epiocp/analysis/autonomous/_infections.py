"""Which flows are new infections."""

from __future__ import annotations

from collections.abc import Sequence

from ..._errors import ModelError
from ...modeling._expression import Expr, add_all, as_expr
from ...modeling._model_data import ModelData


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names[:6]) + (", …" if len(names) > 6 else "")


def _hosts(model: ModelData) -> set[str]:
    """The healthy states, and the infected ones that flows join to them, however indirectly."""
    hosts = set(model.initial) - set(model.infected)
    links = [{flow.source, flow.target} for flow in model.flows if flow.source and flow.target]
    while more := {name for link in links if link & hosts for name in link - hosts if name}:
        hosts |= more
    return hosts


def new_infections(model: ModelData) -> dict[str, Expr]:
    """The rate at which each infected compartment receives new infections."""
    check_infected(model)
    given = model.new_infections
    if given is None:
        terms: dict[str | None, list[Expr]] = {name: [] for name in model.infected}
        hosts = _hosts(model)
        for flow in model.flows:
            # The birth of an infected host is a new infection; what is shed into a reservoir is not.
            if flow.target in terms and flow.source not in terms and flow.target in hosts:
                terms[flow.target].append(flow.rate)
        given = {name: add_all(terms[name]) for name in model.infected if terms[name]}
    if not given:
        raise ModelError(
            f"No flow leads into {listed(model.infected)} from another compartment, so the new infections are "
            f'not known. Give them: model.infected(..., new_infections={{"{model.infected[0]}": ...}}).'
        )
    return {name: given.get(name, as_expr(0)) for name in model.infected}


def check_infected(model: ModelData) -> None:
    if not model.infected:
        raise ModelError("The model declares no infected compartments. Name them, as in model.infected(E, I).")
