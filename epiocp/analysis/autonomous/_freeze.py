"""From a model to its autonomous system."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from ...modeling._define import define
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...modeling.models._model_data import ModelData
from ._arguments import check_fixed_parameters, read_at, read_controls, set_free_values
from ._delay_free import DelayFreeModel
from ._delay_system import DelaySystem
from ._fixed_time import FixedTime
from ._system import AutonomousSystem


def freeze(
    model: ModelData, controls: Mapping[str, Any], at: Any, subject: str, *, varied: Collection[str] = ()
) -> AutonomousSystem:
    """The model with its rates as they are at one time, with constant controls, and without impulses.

    `controls` and `at` are the user's arguments to the function that messages call `subject`. `varied` names the
    parameters that will take other values than the model's.
    """
    model, controls = set_free_values(model, controls)
    delay_free = DelayFreeModel(model, varied)
    delay_free.check_lags()
    given_states, time = read_at(delay_free.model, at)

    fixed_time = FixedTime(delay_free.model, time, subject)
    equations = fixed_time.apply(list(delay_free.rates.values()))
    check_fixed_parameters(delay_free.model, equations, subject)
    definition = _define(delay_free.model, equations)
    u, given_controls = read_controls(definition, controls, subject)

    system_type = DelaySystem if delay_free.delays else AutonomousSystem
    return system_type(
        subject=subject,
        delay_free=delay_free,
        fixed_time=fixed_time,
        equations=equations,
        definition=definition,
        given_states=given_states,
        given_controls=given_controls,
        u=u,
    )


def _define(model: ModelData, equations: list[Expr]) -> Definition:
    """A problem whose dynamics are `equations` alone, so that they can be compiled. Its horizon is never used."""
    frozen = model.copy()
    frozen.flows = []
    frozen.impulses = []
    frozen.equations = dict(zip(model.initial, equations, strict=True))
    return define(frozen, final_time=1)
