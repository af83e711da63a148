"""A warning for states that sank below `TINY`, and so were taken to be 0, but would have grown back.

So few individuals obey the linearised equations, and grow or fall at the leading eigenvalue of their own Jacobian.
Its integral along the run is the number of e-folds that they would have regained.
"""

from __future__ import annotations

import math

import numpy as np

from ..._errors import AccuracyWarning, warn
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from ...modeling.expressions._evaluate import evaluate
from .._delays import with_delayed_inputs
from .._piecewise import Piecewise, sample_times
from .._segment import TINY

_TRACE = math.sqrt(TINY)  # far above underflow, and far below anything that matters
_MOST_LOST = 200  # states, beyond which their eigenvalues cost more than the simulation
_BACK = -0.9 * math.log(TINY)  # e-folds: most of the way up from `TINY` to 1
# A steeper slope is that of a state that was emptied in a finite time, as under a root, and says nothing.
_STEEPEST = 1 / math.sqrt(_TRACE)


def warn_of_underflow(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> None:
    samples = states.values.reshape(-1, states.values.shape[2])
    size = np.abs(samples)
    has_sunk = (size < TINY) & (np.maximum.accumulate(size) > _TRACE)
    lost = np.flatnonzero(has_sunk[-1])
    if not 0 < len(lost) <= _MOST_LOST:
        return

    since_all_lost = slice(int(has_sunk[:, lost].all(axis=1).argmax()), None)
    times = sample_times(states.edges)
    t = times.ravel()[since_all_lost]
    inside = np.repeat(times.mean(axis=1), times.shape[1])[since_all_lost]
    inputs = with_delayed_inputs(definition, controls, states)
    u = inputs.on(states.edges).reshape(times.size, -1)[since_all_lost]
    x = np.where(has_sunk[-1], 0.0, samples[since_all_lost])

    # The Jacobian by forward differences: (times, lost, lost). At 0 the rates of the lost states are 0.
    seeded = x[:, None] + _TRACE * np.eye(x.shape[1])[lost]
    values = symbol_values(definition, p, t[:, None], seeded, u[:, None])
    rates = evaluate([definition.rates[definition.states[state]] for state in lost], values, inside[:, None])
    jacobian = np.stack([np.broadcast_to(rate, (len(t), len(lost))) for rate in rates], axis=1) / _TRACE

    growth = np.linalg.eigvals(np.nan_to_num(jacobian)).real.max(axis=1)
    regained = np.cumsum(np.diff(t) * (growth[1:] + growth[:-1]) / 2)
    is_back = regained > _BACK
    if is_back.any() and np.abs(jacobian).max() < _STEEPEST:
        warn(
            f"`{definition.states[lost[0]]}` falls below {TINY:g} by t = {t[0]:.6g} and is taken to be 0 from then on, "
            f"but by its equation it would be back by about t = {t[1:][is_back][0]:.6g}. If it should, add a small "
            "inflow, or model its logarithm.",
            AccuracyWarning,
        )
