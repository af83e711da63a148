"""An autonomous system that stands for a delay equation.

Its f is that of the equivalent model without delays, which serves for equilibria and R0. Stability, and whether a sum
is really conserved, depend on the delays themselves, and are found here from the delay equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ...modeling._functions import Functions, call, stack
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import fold, symbols
from ...modeling.models._delays import delay_operands
from ._characteristic_roots import characteristic_roots
from ._conservation import ConservationLaws, find_conservation_laws
from ._numerics import call_batch, mask_of
from ._stability import by_falling_real_part, infinite_spectrum, neutral_level
from ._system import AutonomousSystem, drop_trace_slopes
from ._wording import listed

_SMALLEST_TRIAL_STATE = 0.1  # of the largest state, in the random history on which a law is tried


class DelayEquation:
    """x'(t) = g(x(t), x(t - lag₁), …, x(t - lagₙ); u, p), compiled.

    Arrays by lag have `lag_count` entries, of which the first is the present, with a lag of 0.
    """

    def __init__(self, fn: Functions, equations: Sequence[Expr]) -> None:
        # The lags of nested delays add up, so a key is the sorted text of all those in the sum.
        lags: dict[tuple[str, ...], Any] = {(): ca.SX(0)}
        states: dict[tuple[str, ...], Any] = {(): fn.x}

        def translate(node: Expr, args: list[Any]) -> Any:
            if node.op != "delayed":
                return fn.translate(node, args)
            _time, delayed, lag = args
            inner_keys = [key for key in states if ca.depends_on(delayed, states[key])]
            earlier_states = []
            for inner_key in inner_keys:
                key = tuple(sorted((*inner_key, str(delay_operands(node.args).lag))))
                if key not in states:
                    lags[key] = lags[inner_key] + lag
                    states[key] = ca.SX.sym("earlier", fn.x.numel())
                earlier_states.append(states[key])
            inner_states = [states[key] for key in inner_keys]
            return ca.substitute(delayed, stack(inner_states), stack(earlier_states))

        g = stack(fold(equations, translate))
        history = ca.hcat(list(states.values()))
        inputs = [history, fn.u, fn.p]
        self.lag_count = len(states)
        self._g = ca.Function("lagged", inputs, [ca.densify(g)])
        self._jacobians = ca.Function("slopes", inputs, [ca.densify(ca.jacobian(g, ca.vec(history)))])
        self._lags = ca.Function("lags", [fn.p], [ca.densify(stack(list(lags.values())))])

    def lags(self, p: np.ndarray) -> np.ndarray:
        return np.maximum(call(self._lags, p)[0][0], 0.0)

    def batch_lags(self, p: np.ndarray) -> np.ndarray:
        """With the axes (row, lag), and as stated, even if negative."""
        return call_batch(self._lags, p)[0][:, 0]

    def rates(self, history: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """g, where `history` has the axes (lag, state). Any lag that is 0 gets the present state."""
        is_earlier = self.lags(p) > 0
        consistent = np.where(is_earlier[:, None], history, history[0])
        return call(self._g, consistent, u, p)[0][0]

    def jacobians(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The slopes of g by the state at each lag, at rest in `x`. The axes are (lag, rate, state)."""
        history = np.tile(x, (self.lag_count, 1))
        (slopes,) = call(self._jacobians, history, u, p)
        return slopes.reshape(self.lag_count, len(x), len(x)).transpose(0, 2, 1)


class DelaySystem(AutonomousSystem):
    """See `AutonomousSystem` for what each method returns."""

    def __post_init__(self) -> None:
        super().__post_init__()
        equations = self.fixed_time.apply(list(self.model.rates().values()))
        self._delay_equation = DelayEquation(self.fn, equations)

    def conservation_laws(self, among: np.ndarray, x: np.ndarray) -> ConservationLaws:
        random = np.random.default_rng(0)
        laws = find_conservation_laws(self.rates, among, x, self.scale(x), random)
        if laws.count:
            self._check_conserved(laws, among, x, random)
        return laws

    def _check_conserved(
        self, laws: ConservationLaws, among: np.ndarray, x: np.ndarray, random: np.random.Generator
    ) -> None:
        """A sum may be constant at rest and yet differ between equilibria, by those who are waiting in a delay.

        The laws are tried on one random history. One is not judged if a rate in it overflows there.
        """
        shares = random.uniform(_SMALLEST_TRIAL_STATE, 1, (self._delay_equation.lag_count, len(x)))
        history = np.where(among, self.scale(x) * shares, x)
        term_sizes = np.sum([self.rates(state).term_sizes for state in history], axis=0)
        rates = self._delay_equation.rates(history, self.u, self.p)
        finite = np.isfinite(rates + term_sizes)
        broken = laws.broken_by(np.where(finite, rates, 0.0), np.where(finite, term_sizes, 0.0))
        broken &= ~laws.coefficients[:, ~finite].any(axis=1)
        if broken.any():
            names = self.state_names(laws.coefficients[broken.argmax()])
            raise ModelError(
                f"{self.subject} cannot tell the total of {listed(names)} at "
                "rest, because some of it is waiting in a delay. Give those who wait a compartment of their own for "
                "each lag, as in model.flow(I, R, gamma * I) and model.flow(R, S, model.delayed(gamma * I, lag))."
            )

    def spectrum(self, x: np.ndarray, laws: ConservationLaws) -> np.ndarray:
        """The characteristic roots take the place of the eigenvalues."""
        return self._roots(x, self.u, self.p, laws, among=self.active)

    def spectrum_of_infected(self, x: np.ndarray) -> np.ndarray:
        """As `spectrum`, for disturbances of the infected alone."""
        return self._roots(x, self.u, self.p, ConservationLaws.none(len(x)), among=~self.uninfected)

    def oscillates_by_delay(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws) -> np.ndarray:
        is_pivot = mask_of(laws.pivots, len(self.states))
        oscillates = np.zeros(len(x), dtype=bool)
        for row, state in enumerate(x):
            present = self.active_uninfected & ((state != 0) | is_pivot)
            roots = self._roots(state, u[row], p[row], laws, among=present)
            growing = roots.real > neutral_level(roots)
            oscillates[row] = (growing & (roots.imag != 0)).any()
        return oscillates

    def _roots(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws, among: np.ndarray
    ) -> np.ndarray:
        """The characteristic roots for the disturbances of the states `among` that keep `laws`."""
        jacobians = self._delay_equation.jacobians(self.with_at_least_trace(x), u, p)
        jacobians = laws.restrict(drop_trace_slopes(jacobians), among)
        if not np.isfinite(jacobians).all():
            return infinite_spectrum(jacobians.shape[-1])
        queue_states = [self.states.index(queue.name) for queue in self.delay_free.queues]
        disturbed_queues = [k for k in queue_states if among[k]]
        queue_contents = laws.eliminate_pivots(np.eye(len(x))[disturbed_queues], among)
        roots = characteristic_roots(jacobians, self._delay_equation.lags(p), queue_contents)
        return by_falling_real_part(roots)

    def batch_lags(self, p: np.ndarray) -> np.ndarray:
        return self._delay_equation.batch_lags(p)

    @property
    def lag_parameters(self) -> set[str]:
        return {symbol.name for symbol in symbols(self.delay_free.lags)}

    @property
    def singular_at_zero(self) -> set[str]:
        """A queue with a lag of 0 would empty infinitely fast."""
        return self.lag_parameters if self.delay_free.queues else set()

    @property
    def has_net_new_infections(self) -> bool:
        """Those who leave a stage of fixed length may be written as a negative, delayed infection."""
        return True
