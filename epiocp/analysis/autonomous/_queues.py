"""Queues: the states that everybody leaves after a fixed stay, x' = g(t - a) - g(t - b).

At rest that equation says 0 = 0, although the queue holds (b - a) g. So its outflow is rewritten as x / (b - a).
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling.expressions._algebra import add_all
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ...modeling.models._delays import Unfolding, initial_name
from ...modeling.models._model_data import ModelData
from ._delay_terms import SAME_VALUE, TermSampler

_MIDPOINTS = (np.arange(256) + 0.5) / 256  # a history is integrated by the midpoint rule
_MATCHED = 1e-3  # of a queue's content: a smaller difference from its history may be that rule's error


class Queue(NamedTuple):
    """The state `name` gains `inflow`, which is g(t - `entry_lag`), and loses `outflow`, which is g(t - `exit_lag`)."""

    name: str
    inflow: Expr
    outflow: Expr
    entry_lag: Expr
    exit_lag: Expr

    @property
    def stay(self) -> Expr:
        enters_at_once = self.entry_lag.op == "number" and self.entry_lag.data == 0
        return self.exit_lag if enters_at_once else self.exit_lag - self.entry_lag


def as_queue(
    model: ModelData, name: str, terms: list[Expr], sampler: TermSampler, varied: Collection[str]
) -> Queue | None:
    """The state `name`, whose rate is the sum of `terms`, as a queue if it is one."""
    terms_by_lag: dict[float, list[Expr]] = {}
    for term in terms:
        if not sampler.values(term).any():
            continue
        length = sampler.lag_length(term)
        if length is None:
            return None
        terms_by_lag.setdefault(length, []).append(term)
    if len(terms_by_lag) != 2:
        return None

    inflow = add_all(terms_by_lag[min(terms_by_lag)])
    outflow = -add_all(terms_by_lag[max(terms_by_lag)])
    entry_lag = sampler.common_lag(inflow)
    exit_lag = sampler.common_lag(outflow)
    assert entry_lag is not None
    assert exit_lag is not None

    stay = exit_lag - entry_lag
    stay_varies = any(symbol.name in varied for symbol in symbols([stay]))
    nobody_stays = evaluate([stay], model.numbers())[0] == 0 and not stay_varies
    if nobody_stays or not sampler.are_equal(inflow, outflow):
        return None
    return Queue(name, inflow, outflow, entry_lag, exit_lag)


def replace_outflow(model: ModelData, terms: list[Expr], queue: Queue, sampler: TermSampler) -> list[Expr]:
    """The terms, with any share of the queue's outflow written as that share of content / stay."""
    exit_length = sampler.lag_length(queue.outflow)
    leaving = [term for term in terms if sampler.lag_length(term) == exit_length]
    # The terms with that lag may be a share of the outflow together, or else each by itself.
    match_together = sampler.ratio(add_all(leaving), queue.outflow) is not None
    groups = [leaving] if match_together else [[term] for term in leaving]
    for group in groups:
        share = sampler.ratio(add_all(group), queue.outflow)
        if share is not None:
            terms = [term for term in terms if not any(term is member for member in group)]
            terms.append(share * model[queue.name] / queue.stay)
    return terms


def history_mismatch(model: ModelData, queue: Queue) -> str | None:
    """A remark, if the queue's initial value is not what its history has put there. The difference never leaves."""
    numbers = model.numbers()
    values = numbers | {initial_name(name): numbers[name] for name in model.initial}
    try:
        will_leave = _total_from_history(model, values, queue.outflow, queue.exit_lag)
        will_enter = _total_from_history(model, values, queue.inflow, queue.entry_lag)
    except ModelError:  # a history need not cover the time before 0
        return None
    implied = will_leave - will_enter
    stated = values[queue.name]
    if abs(stated - implied) > _MATCHED * max(abs(stated), abs(implied)):
        return (
            f"`{queue.name}` starts at {stated:.6g}, but the history of its delay takes {implied:.6g} out of it. "
            "The equilibria are those of a history that matches; in a simulation the difference stays "
            f"in `{queue.name}` for ever."
        )
    return None


def _total_from_history(model: ModelData, values: dict[str, float], flow: Expr, lag: Expr) -> float:
    """The integral of a delayed flow from 0 to its lag, during which it reads the history alone."""
    length = float(evaluate([lag], values)[0])
    if not length:
        return 0.0
    from_history = Unfolding(model, values, 0.0, length, SAME_VALUE * length)([flow])
    (samples,) = evaluate(from_history, values | {"t": length * _MIDPOINTS})
    return length * np.mean(samples)
