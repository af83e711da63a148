"""Any problem in other units, or with its bounds written as constraints: the same problem in disguise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import epiocp as ep
from epiocp._problem import as_problem
from epiocp.modeling._define import validated
from epiocp.modeling._restating import with_controls, with_dynamics, with_fields
from epiocp.modeling.expressions._algebra import substitute
from epiocp.modeling.expressions._expression import Constraint, Expr
from epiocp.modeling.models._model import as_model

SECONDS, YEARS = 86_400.0, 1 / 365.25  # in a day


class Units(NamedTuple):
    """What each number is multiplied by. `symbols` has the states, controls and free parameters by name."""

    symbols: dict
    constraints: dict
    cost: float
    time: float


def random_units(problem, seed, time):
    """A factor from 1e-10 to 1e10 for each state, control, free parameter and constraint, and for the cost."""
    definition, random = problem._definition, np.random.default_rng(seed)
    free = [name for name in definition.parameters if name in definition.free]

    def factors(names):
        return {name: float(10 ** random.uniform(-10, 10)) for name in names}

    symbols = factors([*definition.states, *definition.controls, *free])
    return Units(symbols, factors(definition.constraints), factors(["cost"])["cost"], time)


def _converter(units):
    """The function that writes an old value in the new symbols, and multiplies it by a factor."""
    factors, time = units.symbols | {"t": units.time}, units.time

    def change(node, args):
        if node.op == "symbol" and node.data.name in factors:
            return node / factors[node.data.name]
        if node.op == "piecewise":
            return Expr(node.op, (node.args[0], *args[1:]), tuple(time * start for start in node.data))
        if node.op == "series":
            return Expr(node.op, node.args, node.data._replace(times=tuple(time * t for t in node.data.times)))
        assert node.op not in ("dated", "delayed"), "its dates would have to be converted too"
        return None

    def convert(value, factor):
        if isinstance(value, ep.Free):
            return ep.Free(factor * value.lower, factor * value.upper, convert(value.off, factor))
        if isinstance(value, Expr):
            return Expr("number", data=factor * value.data) if value.op == "number" else factor * old(value)
        return None if value is None else factor * value

    def old(value):
        return substitute([value], change)[0]

    return convert


def in_units(problem, units):
    definition, convert, scale, time = problem._definition, _converter(units), units.symbols, units.time
    controls = {
        name: replace(
            control,
            **{key: convert(getattr(control, key), scale[name]) for key in ("lower", "upper", "off")},
            hold=convert(control.hold, time),
            max_change=convert(control.max_change, scale[name] / (1 if control.hold else time)),
            defaults=(),
        )
        for name, control in definition.model.controls.items()
    }
    rates = {name: convert(rate, scale[name] / time) for name, rate in definition.rates.items()}
    impulses = [
        replace(
            impulse,
            jumps={name: convert(jump, scale[name]) for name, jump in impulse.jumps.items()},
            every=convert(impulse.every, time),
            at=tuple(convert(date, time) for date in impulse.at),
        )
        for impulse in definition.impulses
    ]
    constraints = {}
    for name, old in definition.constraints.items():
        factor = units.constraints[name]
        left = convert(old.left, factor / time if old.kind == "total" else factor)
        constraints[name] = replace(old, left=left, right=convert(old.right, factor), time=convert(old.time, time))

    model = with_dynamics(with_controls(definition, controls), rates, impulses).model
    model.initial = {name: convert(value, scale[name]) for name, value in definition.initial.items()}
    model.parameters = {name: convert(value, scale.get(name, 1)) for name, value in definition.parameters.items()}
    return ep.Problem(
        as_model(model),
        running_cost=convert(definition.running_cost, units.cost / time),
        terminal_cost=convert(definition.terminal_cost, units.cost),
        constraints=constraints,
        start_time=time * definition.start_time,
        final_time=convert(definition.final_time, time),
        maximize=definition.maximize,
    )


def with_bounds_as_constraints(problem):
    """Every control is open on both sides, and constraints say what its bounds did."""
    definition = problem._definition
    controls, constraints = {}, dict(definition.constraints)
    for name, control in definition.model.controls.items():
        controls[name] = replace(control, lower=None, upper=None, defaults=())
        for sense, bound in ((">=", control.lower), ("<=", control.upper)):
            if bound is not None:
                constraints[f"{name} {sense} its bound"] = Constraint(definition.model.symbols[name], sense, bound)
    return as_problem(validated(with_fields(with_controls(definition, controls), constraints=constraints)))
