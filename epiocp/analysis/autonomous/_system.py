"""The autonomous system x' = f(x; u, p), compiled: its rates, Jacobian, conservation laws and spectra."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._errors import warn
from ...modeling._definition import Definition
from ...modeling._functions import call, functions
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.expressions._graph import fold, symbols
from ...modeling.models._model_data import Control
from ._arguments import check_fixed, check_fixed_parameters
from ._conservation import ConservationLaws, find_conservation_laws
from ._delay_free import DelayFreeModel
from ._fixed_time import FixedTime
from ._numerics import call_batch, mask_of
from ._omissions import ChangingRatesLeftOut, ImpulsesLeftOut
from ._stability import by_falling_real_part, infinite_spectrum

# Slopes are taken with the infected at this level, not at 0, so that a guard such as maximum(I, 0) is seen from inside.
TRACE = 1e-150
TRACE_SLOPE = 1e-100  # a smaller slope is due to that trace alone, and stands for 0
AT_REST = 1e-11  # of the size of its terms: a smaller rate counts as 0


def drop_trace_slopes(slopes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(slopes) < TRACE_SLOPE, 0.0, slopes)


class StateRates(NamedTuple):
    """f at one state, or with a leading axis for the rows of a batch."""

    f: np.ndarray
    term_sizes: np.ndarray  # f with nothing cancelling: the size against which it counts as 0

    def moving(self, tolerance: float = AT_REST) -> np.ndarray:
        """By state: whether it is not at rest. A rate that is NaN is not."""
        return ~(np.abs(self.f) <= tolerance * self.term_sizes)


class LinearisedRates(NamedTuple):
    """`StateRates`, and ∂f/∂x with the axes (rate, state)."""

    f: np.ndarray
    term_sizes: np.ndarray
    jacobian: np.ndarray


@dataclass(eq=False, repr=False)
class AutonomousSystem:
    """x' = f(x; u, p), at one set of numbers `u`, `p` and `initial`. `freeze` builds it."""

    subject: str  # the public function that is at work, for messages
    delay_free: DelayFreeModel
    fixed_time: FixedTime
    equations: list[Expr]  # f, by state
    definition: Definition  # of a problem with those equations
    given_states: dict[int, float]  # those that the user's `at` sets, by index
    given_controls: frozenset[str]  # those for which the user gave a constant
    u: np.ndarray

    def __post_init__(self) -> None:
        self.model = self.delay_free.model
        self.states = list(self.model.initial)
        self.fn = functions(self.definition)
        self.p = self.definition.p
        self.initial = self.definition.initial_state(self.p)
        self._used_names = {symbol.name for symbol in symbols(self.delay_free.rates.values())}

        # `infected` holds indices, in the order of the user's declaration. The others are masks by state.
        self.infected = np.array([self.states.index(name) for name in self.model.infected])
        self.uninfected = ~mask_of(self.infected, len(self.states))
        self.nonnegative = self.definition.nonnegative | ~self.uninfected
        # A state that is not active is a tally, such as the dead. It acts on nothing, so the rest can come to rest
        # while it grows.
        self.active = np.array([name in self._used_names for name in self.states]) | ~self.uninfected
        self.active_uninfected = self.active & self.uninfected

        term_sizes = self.fn.compile(with_positive_terms(self.equations))
        jacobian = ca.jacobian(self.fn.f, self.fn.x)
        self._rates = self.compile([self.fn.f, term_sizes])
        self._linearised = self.compile([self.fn.f, term_sizes, jacobian.T])
        self._initial = ca.Function("initial", [self.fn.p], [ca.densify(self.fn.initial)])

    # The same equations with other numbers

    def with_controls(self, u: np.ndarray) -> AutonomousSystem:
        other = copy.copy(self)
        other.u = u
        return other

    def with_numbers(self, u: np.ndarray, p: np.ndarray) -> AutonomousSystem:
        other = self.with_controls(u)
        other.p = p
        other.initial = call(self._initial, p)[0][0]
        return other

    # Expressions

    @cached_property
    def new_infections(self) -> list[Expr]:
        """The rate of new infections into each infected compartment. Equilibria can do without, so it is lazy."""
        rates = self.fixed_time.apply(list(self.delay_free.new_infections.values()))
        check_fixed_parameters(self.model, rates, self.subject)
        return rates

    def control_expressions(self) -> Any:
        """The controls as CasADi expressions of `p`, on which an `off` or a bound may depend."""
        levels = []
        for level, (name, control) in zip(self.u, self.definition.model.controls.items(), strict=True):
            levels.append(as_expr(float(level)) if name in self.given_controls else _off_level(control))
        return self.fn.compile(levels)

    def rates_without_infection(self) -> Any:
        """f as a CasADi expression, with the infected at 0."""
        infected = self.fn.x[self.infected.tolist()]
        return ca.substitute(self.fn.f, infected, ca.SX.zeros(len(self.infected)))

    @cached_property
    def nonlinear(self) -> np.ndarray:
        """By state: whether it is active and uninfected, and its equation is nonlinear even without infection."""
        order = 2  # CasADi takes no keywords
        by_equation = True
        is_nonlinear = ca.which_depends(self.rates_without_infection(), self.fn.x, order, by_equation)
        return np.array(is_nonlinear) & self.active_uninfected

    def compile(self, outputs: Sequence[Any]) -> Any:
        """A CasADi function of (x, u, p). `call` transposes a matrix, so give it transposed."""
        return ca.Function("frozen", [self.fn.x, self.fn.u, self.fn.p], [ca.densify(output) for output in outputs])

    # Values

    def with_trace(self, x: np.ndarray, trace: float = TRACE) -> np.ndarray:
        """`x` with every infected compartment at `trace`."""
        return np.where(self.uninfected, x, trace)

    def with_at_least_trace(self, x: np.ndarray) -> np.ndarray:
        """`x` with a trace in each infected compartment that is empty."""
        return np.where(self.uninfected, x, np.maximum(x, TRACE))

    def rates(self, x: np.ndarray) -> StateRates:
        f, term_sizes = call(self._rates, x, self.u, self.p)
        return StateRates(f[0], term_sizes[0])

    def linearise(self, x: np.ndarray) -> LinearisedRates:
        f, term_sizes, jacobian = call(self._linearised, x, self.u, self.p)
        return LinearisedRates(f[0], term_sizes[0], jacobian)

    def batch_rates(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> StateRates:
        """`rates` for each row of the arguments."""
        f, term_sizes = call_batch(self._rates, x, u, p)
        return StateRates(f[:, 0], term_sizes[:, 0])

    def batch_linearise(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> LinearisedRates:
        """`linearise` for each row of the arguments."""
        f, term_sizes, jacobian = call_batch(self._linearised, x, u, p)
        return LinearisedRates(f[:, 0], term_sizes[:, 0], jacobian)

    def one_sided_jacobian(self, x: np.ndarray) -> np.ndarray:
        """∂f/∂x, from above for the infected compartments that are empty."""
        return drop_trace_slopes(self.linearise(self.with_at_least_trace(x)).jacobian)

    def scale(self, x: np.ndarray) -> float:
        """The largest size of a state, in `x` or at the start."""
        return max(np.abs(x).max(), np.abs(self.initial).max()) or 1.0

    # Messages

    def state_names(self, mask: Any) -> list[str]:
        return [self.states[k] for k in np.flatnonzero(mask)]

    def check_fixed(self, names: Iterable[str]) -> None:
        """Refuse to go on if any of these parameters or initial values is left to the solver."""
        check_fixed(self.model, names, self.subject)

    def warn_of_omissions(self) -> None:
        """Say what of the model the autonomous system leaves out."""
        if "t" in self._used_names and not self.fixed_time.is_given:
            warn(ChangingRatesLeftOut(self.subject))
        jumping = list(dict.fromkeys(name for impulse in self.model.impulses for name in impulse.jumps))
        if jumping:
            warn(ImpulsesLeftOut(self.subject, jumping))

    # What delays change. `DelaySystem` overrides everything from here on.

    def conservation_laws(self, among: np.ndarray, x: np.ndarray) -> ConservationLaws:
        """The sums of the states `among` that never change while the others stay as in `x`."""
        laws = find_conservation_laws(self.rates, among, x, self.scale(x), np.random.default_rng(0))
        if (laws.coefficients >= 0).all():
            return laws

        # A law such as N - S - I - R says that one state is a total. More may be constant where it has that value.
        def rates_within_laws(point: np.ndarray) -> StateRates:
            return self.rates(laws.with_totals_of(x, point))

        more_laws = find_conservation_laws(rates_within_laws, among, x, self.scale(x), np.random.default_rng(0))
        return more_laws if more_laws.count > laws.count else laws

    def spectrum(self, x: np.ndarray, laws: ConservationLaws) -> np.ndarray:
        """The complex rates at which small disturbances of the equilibrium `x` grow, by falling real part.

        They are the eigenvalues of the Jacobian, for disturbances of the active states that keep `laws`. Stability
        and every bifurcation point are read from them, and from nothing else.
        """
        jacobian = laws.restrict(self.one_sided_jacobian(x), self.active)
        if not np.isfinite(jacobian).all():
            return infinite_spectrum(len(jacobian))
        return by_falling_real_part(np.linalg.eigvals(jacobian))

    def oscillates_by_delay(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws) -> np.ndarray:
        """By row: whether a delay makes the uninfected states that are present swing ever wider about `x`."""
        return np.zeros(len(x), dtype=bool)

    def batch_lags(self, p: np.ndarray) -> np.ndarray:
        """The lags for each row of `p`, with the axes (row, lag)."""
        return np.zeros((len(p), 0))

    @property
    def lag_parameters(self) -> set[str]:
        """The parameters on which a lag depends. They may affect stability without being in f."""
        return set()

    @property
    def singular_at_zero(self) -> set[str]:
        """The parameters at whose value 0 the equations may divide by a lag of 0."""
        return set()

    @property
    def has_net_new_infections(self) -> bool:
        """Whether a row of F may be negative, since those who leave a stage are taken off its new infections."""
        return False


def with_positive_terms(expressions: Sequence[Expr]) -> list[Expr]:
    """Each expression with all its terms made positive."""

    def visit(node: Expr, sizes: list[Expr]) -> Expr:
        if node.op in ("add", "subtract"):
            return sizes[0] + sizes[1]
        if node.op == "multiply":
            return sizes[0] * sizes[1]
        if node.op == "divide":
            return sizes[0] / abs(node.args[1])
        if node.op == "negative":
            return sizes[0]
        return abs(node)

    return fold(expressions, visit)


def _off_level(control: Control) -> Expr:
    """Its `off`, or else the nearest that it can be to 0."""
    if control.off is not None:
        return control.off
    level = as_expr(0)
    if control.lower is not None:
        level = Expr("maximum", (level, control.lower))
    if control.upper is not None:
        level = Expr("minimum", (level, control.upper))
    return level
