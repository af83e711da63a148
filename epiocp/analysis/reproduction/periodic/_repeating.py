"""Whether a model has a period: its rates and its impulses must repeat themselves with it.

A list of pieces, values or dates cannot go on for ever. It must repeat for as long as it goes on, and for two periods
at least, since its last entry holds from then on. A linear series has no value after its end, so it need only cover
one period.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._errors import ModelError
from ....modeling._schedule import build_schedule
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Expr
from ....modeling.expressions._graph import pieces_and_dates, symbols, walk
from ....modeling.models._model_data import Impulse
from ...autonomous._generic import generic_state
from ...autonomous._system import with_positive_terms
from ._system import PeriodicSystem

_SEGMENTS = 8  # even ones in a period, beside those between the model's own breaks
_SAME_TIME = 1e-9  # of the period
_SAME_RATE = 1e-6  # of its range over a period: a rate may change by this much in each, as under π = 3.1415927
_ROUNDING = 1e-12  # of the size of a rate's terms
_SAMPLES = 97  # spread over a period: a prime, so that they keep step with no harmonic
_LATER_PERIODS = (1, 2, 10, 100)  # those compared with the first, if nothing is listed: a change may set in late
_MOST_PERIODS = 1000  # that are compared one by one


class Window(NamedTuple):
    """The first period."""

    start: float
    end: float
    edges: np.ndarray  # of its segments, within each of which the model is smooth
    closing: list[int]  # the impulses that fall on its end


def first_period(system: PeriodicSystem, theta: np.ndarray) -> Window:
    """For one set of constants, unless its impulses do not repeat."""
    period = float(system.periods(theta[None])[0])
    if not 0 < period < math.inf:
        raise ModelError(f"The period `{system.period}` is {period:g}, and must be positive.")
    values = system.by_name(theta)
    closing = [j for j, impulse in enumerate(system.impulses) if _falls_on_end(impulse, values, system.start, period)]
    end = system.start + period
    last_value = _last_value(system)
    if last_value < end - _SAME_TIME * period:
        raise _not_its_period(period, f"a series ends at t = {last_value:g}. It must cover one whole period.")

    without_holds = replace(system.model, controls={})
    schedule = build_schedule(without_holds, system.expressions, [], system.start, end, settled=values)
    return Window(system.start, end, schedule.merged(np.linspace(system.start, end, _SEGMENTS + 1), end), closing)


def _falls_on_end(impulse: Impulse, values: dict[str, Any], start: float, period: float) -> bool:
    """Whether it comes at the end of each period. It must come at the same times in each."""
    name = next(iter(impulse.jumps))
    if impulse.every is not None:
        count = period / impulse.every
        if round(count) < 1 or abs(count - round(count)) > _SAME_TIME * count:
            raise _not_its_period(
                period, f"the impulse on `{name}` comes every {impulse.every:g}. Give a whole multiple of that."
            )
        return True

    dates = np.array(evaluate(impulse.at, values) if impulse.dated else impulse.at)
    phases = (dates - start) / period
    phases = phases[phases > _SAME_TIME]
    repeated = phases[phases + 1 <= phases.max(initial=2) + _SAME_TIME] + 1
    later = phases[phases > 1 + _SAME_TIME]
    if len(repeated) != len(later) or not np.allclose(repeated, later, rtol=0, atol=_SAME_TIME * _MOST_PERIODS):
        raise _not_its_period(
            period,
            f"the dates of the impulse on `{name}` do not repeat with it. Use `every=`, or list the dates for at "
            "least two periods.",
        )
    return bool((np.abs(phases - 1) <= _SAME_TIME).any())


class RateComparison:
    """The rates in later periods against those in the first, for constants that share their `window` and dates."""

    def __init__(self, system: PeriodicSystem, window: Window, theta: np.ndarray) -> None:
        self._system = system
        self._period = window.end - window.start
        self._state = dict(zip(system.frozen.states, generic_state(system.frozen), strict=True))
        self._changes = [
            (name, change)
            for name in system.rates
            for change in system.changes_of(name)
            if any(symbol.kind == "time" for symbol in symbols([change]))
        ]
        self._term_sizes = with_positive_terms([change for _, change in self._changes])

        breaks = (_breaks(system, system.by_name(theta)) - window.start) / self._period
        self._phases = _phases_between(breaks)

        # Times are counted in periods here. Those up to `last` are compared, and so is the one just after a break.
        if breaks.max(initial=0) > 0:
            last = min(max(breaks.max(), 2 - 3 * _SAME_TIME), (_last_value(system) - window.start) / self._period)
            periods = np.arange(1, math.ceil(min(last + _SAME_TIME, _MOST_PERIODS)))
        else:
            last = math.inf
            periods = np.array(_LATER_PERIODS)
        compared = periods[:, None] + self._phases < last + 2 * _SAME_TIME
        period_index, self._place = np.nonzero(compared)  # for each later time; its place is among the phases
        self._later_period = periods[period_index]

    def check(self, theta: np.ndarray) -> None:
        """Refuse one set of constants under which a rate does not repeat."""
        system = self._system
        first_times = system.start + self._period * self._phases
        later_times = first_times[self._place] + self._period * self._later_period
        values = system.by_name(theta) | self._state | {"t": np.append(first_times, later_times)}
        courses = evaluate([change for _, change in self._changes], values)
        term_sizes = evaluate(self._term_sizes, values)
        for (name, change), course, sizes in zip(self._changes, courses, term_sizes, strict=True):
            first, later = np.split(course, [len(first_times)])
            allowed = _SAME_RATE * self._later_period * np.ptp(first) + _ROUNDING * np.max(sizes)
            differs = np.abs(later - first[self._place]) > allowed
            if differs.any():
                k = differs.argmax()
                raise _not_its_period(
                    self._period,
                    f"`{name}` does not change at t = {later_times[k]:.6g} as it does at "
                    f"t = {first_times[self._place[k]]:.6g}. {_advice(change, system.by_name(theta))}",
                )


def _breaks(system: PeriodicSystem, values: dict[str, Any]) -> np.ndarray:
    """Every time that a piecewise input or a series lists."""
    breaks: list[float] = []
    for node in walk(system.expressions):
        if node.op == "piecewise":
            breaks += node.data
        elif node.op == "dated":
            _, dates = pieces_and_dates(node.args)
            breaks += evaluate(dates, values)
        elif node.op == "series":
            breaks += node.data.times
    return np.array(breaks)


def _last_value(system: PeriodicSystem) -> float:
    """The last time at which every series has a value."""
    tables = [node.data for node in walk(system.expressions) if node.op == "series"]
    return min((table.times[-1] for table in tables if table.kind == "linear"), default=math.inf)


def _phases_between(breaks: np.ndarray) -> np.ndarray:
    """Shares of a period: just after each break, of whatever period it is in, and evenly between them."""
    phases = np.append(np.arange(_SAMPLES) / _SAMPLES, breaks[breaks > 0]) + _SAME_TIME
    return np.unique(np.round(phases % 1, decimals=12))


def _advice(change: Expr, values: dict[str, Any]) -> str:
    """The periods that its waves do have, or how to write its lists."""
    advice = []
    for node in walk([change]):
        if node.op in ("piecewise", "dated", "series"):
            advice.append("Its pieces or values must be written out for two periods, or a linear series for one.")
        elif node.op in ("sin", "cos") and {symbol.kind for symbol in symbols([node])} - {"parameter"} == {"time"}:
            (angles,) = evaluate(node.args, values | {"t": np.arange(3.0)})
            first_turn, second_turn = np.abs(np.diff(angles))
            if first_turn > 0 and np.isclose(first_turn, second_turn):
                advice.append(f"`{node}` has the period {2 * np.pi / first_turn:.10g}.")
    advice.append('If it repeats only from a later time on, give that: at={"t": ...}.')
    return " ".join(dict.fromkeys(advice))


def _not_its_period(period: float, reason: str) -> ModelError:
    return ModelError(f"The model does not have the period {period:.10g}: {reason}")
