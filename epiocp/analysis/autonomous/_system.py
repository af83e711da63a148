"""A model with time and the controls held still: the autonomous system that R0 and equilibria are about."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import qr

from ..._errors import ModelError, suggestion, warn
from ...modeling._declaring import check_complete, spread, state_names, with_values
from ...modeling._define import define
from ...modeling._delays import lag_of
from ...modeling._expression import Expr, as_expr
from ...modeling._functions import call, functions
from ...modeling._graph import fold, symbols
from ...modeling._model import Model, model_data
from ...modeling._model_data import ModelData, group_names
from ...modeling._values import Free, number
from ._characteristic_roots import Lagged
from ._delay_free import Steady
from ._fixed_time import Instant
from ._infections import check_infected
from ._infections import listed as listed

# The infected are put here, not at 0, so that a guard such as maximum(I, 0) is seen from the inside.
TRACE = 1e-150
_BLOCKS = (1, 2, 8, 64, 512)  # the numbers of rows that a function takes at once


def checked_model(model: Any, subject: str) -> ModelData:
    """What a user gave to `subject`, if it is a model that names its infected."""
    if not isinstance(model, Model):
        advice = " Pass its `.model`." * hasattr(model, "model")
        raise ModelError(f"{subject} needs an ep.Model, not a {type(model).__name__}.{advice}")
    data = model_data(model)
    check_complete(data)
    check_infected(data)
    return data


@lru_cache(maxsize=32)
def _mapped(function: Any, count: int) -> Any:
    return function if count == 1 else function.map(count)


def batched(function: Any, *rows: np.ndarray) -> list[np.ndarray]:
    """A CasADi function of many rows at once. Each result has the axes (row, column of the result, its row)."""
    count = len(rows[0])
    # A mapped function takes longer to build than to call, so a few sizes serve all counts.
    block = max(size for size in _BLOCKS if size <= count)
    mapped = _mapped(function, block)
    parts: list[list[np.ndarray]] = []
    for first in (*range(0, count - block, block), count - block):  # the last block may overlap the one before
        results = call(mapped, *(part[first : first + block] for part in rows))
        done = len(parts) * block - first
        parts.append([item.reshape(block, len(item) // block, item.shape[1])[done:] for item in results])
    return parts[0] if len(parts) == 1 else [np.concatenate(items) for items in zip(*parts, strict=True)]


def _magnitudes(roots: Sequence[Expr]) -> list[Expr]:
    """Each expression with nothing cancelling: the size against which it counts as zero."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("add", "subtract"):
            return args[0] + args[1]
        if node.op == "multiply":
            return args[0] * args[1]
        if node.op == "divide":
            return args[0] / abs(node.args[1])
        return args[0] if node.op == "negative" else abs(node)

    return fold(roots, visit)


class Frozen:
    """x' = f(x), at the time `at["t"]` and with constant controls. `given` has the states that `at` sets.

    With delays, f is that of `Steady`, and stability is read from `lagged`. `varied` are the parameters that will
    take other values.
    """

    def __init__(
        self, model: ModelData, controls: Mapping[str, Any], at: Any, subject: str, varied: Collection[str] = ()
    ) -> None:
        # A free value is off, unless it is given like a control.
        free = [name for name, value in (model.parameters | model.initial).items() if isinstance(value, Free)]
        chosen = {key: value for key, value in controls.items() if key in model and model.members(key)[0] in free}
        controls = {key: value for key, value in controls.items() if key not in chosen}
        model = with_values(with_values(model, model.free_off()), chosen) if free else model
        self.steady = Steady(model, varied)
        self.original, self.subject = (model := self.steady.model), subject
        self.lags = [node.args[2] for node in self.steady.delays]
        for node in self.steady.delays:
            lag_of(node, model.parameters)
        self.states = list(model.initial)
        self.given, self.time = self._read_at(at)
        rates = self.steady.rates
        self.instant = Instant(self.time or 0.0, model.parameters, self.check_fixed)
        self.rates = self.instant(list(rates.values()))
        self._used = {symbol.name for symbol in symbols(rates.values())}
        self.check_fixed([symbol.name for symbol in symbols(self.rates) if symbol.kind == "parameter"])

        still = model.copy()
        still.flows = []
        still.impulses = []
        still.equations = dict(zip(self.states, self.rates, strict=True))
        self.definition = define(still, final_time=1)
        self.fn = functions(self.definition)
        self.p = self.definition.p
        self.initial = self.definition.initial_state(self.p)
        self._initial = ca.Function("initial", [self.fn.p], [ca.densify(self.fn.initial)])
        self.held: set[str] = set()
        self.u = self._read_controls(controls)
        self.infected = np.array([self.states.index(name) for name in model.infected])
        self.healthy = ~np.isin(np.arange(len(self.states)), self.infected)
        self.nonnegative = self.definition.nonnegative | ~self.healthy
        # A tally, such as the dead, acts on nothing, so the rest can come to rest while it grows.
        self.active = np.array([name in self._used for name in self.states]) | ~self.healthy
        outputs = [self.fn.f, self.fn.compile(_magnitudes(self.rates))]
        self._rates = self.function(outputs)
        self._linearised = self.function([*outputs, ca.jacobian(self.fn.f, self.fn.x).T])
        self.lagged = Lagged(self.fn, self.instant(list(model.rates().values()))) if self.lags else None

    @cached_property
    def new(self) -> list[Expr]:
        new = self.instant(list(self.steady.new.values()))
        self.check_fixed([symbol.name for symbol in symbols(new) if symbol.kind == "parameter"])
        return new

    def at(self, p: np.ndarray, u: np.ndarray) -> Frozen:
        """The same equations with other numbers."""
        other = copy.copy(self)
        other.p, other.u, other.initial = p, u, call(self._initial, p)[0][0]
        return other

    @property
    def resting_controls(self) -> Any:
        """The controls as CasADi expressions of `p`, on which an `off` or a bound may depend."""
        levels = []
        for level, (name, control) in zip(self.u, self.definition.model.controls.items(), strict=True):
            off = as_expr(0) if control.off is None else control.off
            if control.off is None:
                off = off if control.lower is None else Expr("maximum", (off, control.lower))
                off = off if control.upper is None else Expr("minimum", (off, control.upper))
            levels.append(as_expr(float(level)) if name in self.held else off)
        return self.fn.compile(levels)

    @cached_property
    def nonlinear(self) -> np.ndarray:
        """Which states' equations are not linear even when nobody is infected."""
        x = self.fn.x
        rates = ca.substitute(self.fn.f, x[self.infected.tolist()], ca.SX.zeros(len(self.infected)))
        return np.array(ca.which_depends(rates, x, 2, True)) & self.healthy & self.active

    def function(self, outputs: Sequence[Any]) -> Any:
        return ca.Function("frozen", [self.fn.x, self.fn.u, self.fn.p], [ca.densify(item) for item in outputs])

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, the size of their terms, and their Jacobian."""
        f, size, jacobian = call(self._linearised, x, self.u, self.p)
        return f[0], size[0], jacobian

    def linearised_rows(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, ...]:
        """`linearised` for each row of the arguments."""
        f, size, jacobian = batched(self._linearised, x, u, p)
        return f[:, 0], size[:, 0], jacobian

    def rate_rows(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the size of their terms, for each row of the arguments."""
        f, size = batched(self._rates, x, u, p)
        return f[:, 0], size[:, 0]

    def moving(self, x: np.ndarray, tol: float = 1e-11) -> np.ndarray:
        """Which states are not at rest at `x`."""
        f, size = call(self._rates, x, self.u, self.p)
        return ~(np.abs(f[0]) <= tol * size[0])

    def laws(self, among: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the states `among` that never change while the others stay as in `x`.

        Returns their coefficients, a row per sum, and for each a pivot: a state that only it contains.
        """
        columns = np.flatnonzero(among)
        random = np.random.default_rng(0)
        top = max(np.abs(x).max(), np.abs(self.initial).max()) or 1.0
        samples = []
        sizes = []
        for index in range(3 * len(columns) + 24):
            point = x.copy()
            # Over many decades, so that a slow leak shows beside a fast exchange.
            point[columns] = top * 10 ** random.uniform(-(2, 8, 16)[index % 3], 0, len(columns))
            f, size = (item[0, columns] for item in call(self._rates, point, self.u, self.p))
            if np.isfinite(size).all() and size.any():
                samples.append(f / size.max())
                sizes.append(size / size.max())
        basis = np.eye(len(columns))
        if samples:
            rows = np.max(sizes, axis=0)
            rows[rows == 0] = 1
            _, spread, vectors = np.linalg.svd(np.array(samples) / rows, full_matrices=len(samples) < len(columns))
            basis = vectors[int((spread > 1e-12).sum()) :]
            basis = np.where(np.abs(basis) > 1e-11, basis, 0) / rows
        result = np.zeros((len(basis), len(x)))
        if not len(basis):
            return result, np.zeros(0, dtype=int)
        weights = 1e-2 + np.abs(x[columns]) / top
        pivots = qr(np.linalg.qr(basis.T)[0].T * weights, mode="r", pivoting=True)[1][: len(basis)]
        reduced = np.linalg.solve(basis[:, pivots], basis)
        result[:, columns] = np.where(np.abs(reduced - reduced.round()) < 1e-7, reduced.round(), reduced)
        if self.lagged is not None:
            self._check_kept(
                self.lagged, result, np.where(among, top * random.uniform(0.1, 1, (self.lagged.count, len(x))), x)
            )
        return result, columns[pivots]

    def _check_kept(self, lagged: Lagged, laws: np.ndarray, states: np.ndarray) -> None:
        """A sum may be constant at rest and yet differ between equilibria, by those who are waiting in a delay."""
        sizes = sum(call(self._rates, state, self.u, self.p)[1][0] for state in states)
        for law in laws[np.abs(laws @ lagged.rates(states, self.u, self.p)) > 1e-9 * np.abs(laws) @ sizes]:
            raise ModelError(
                f"{self.subject} cannot tell the total of {listed([self.states[k] for k in np.flatnonzero(law)])} at "
                "rest, because some of it is waiting in a delay. Give those who wait a compartment of their own for "
                "each lag, as in model.flow(I, R, gamma * I) and model.flow(R, S, model.delayed(gamma * I, lag))."
            )

    def check_fixed(self, names: Sequence[str]) -> None:
        """Refuse to go on if any of these parameters or initial values is left to the solver."""
        slots = {**self.original.parameters, **self.original.initial}
        for name in names:
            value = slots[name]
            if isinstance(value, Expr):
                self.check_fixed([symbol.name for symbol in symbols([value])])
            elif isinstance(value, Free):
                raise ModelError(
                    f"`{name}` is free, and {self.subject} needs its value. "
                    f"Use model.with_values({name}=...), a solution's `.model`, or ep.Free(..., off=...)."
                )

    def warn_of_omissions(self) -> None:
        if "t" in self._used and self.time is None:
            warn(
                f"The model's rates change with time; {self.subject} holds them as they are at t = 0. "
                'Choose the time with at={"t": ...}; ep.effective_r follows a whole trajectory.'
            )
        jumping = list(dict.fromkeys(name for impulse in self.original.impulses for name in impulse.jumps))
        if jumping:
            warn(
                f"{self.subject} leaves out the impulses on {listed(jumping)}: it describes the equations "
                "between jumps, and does not say whether the infection persists with them."
            )

    def _read_at(self, at: Any) -> tuple[dict[int, float], float | None]:
        if at is None:
            return {}, None
        if not isinstance(at, Mapping):
            raise ModelError(f'`at` must be a dict by state name, such as {{"S": 1000}}, not `{at!r}`.')
        model = self.original
        given = {}
        time = None
        for key, value in at.items():
            if str(key) == "t":
                time = number(value, "The time in `at`")
                continue
            names = state_names(model, key, "argument `at`")
            for name, item in zip(names.flat, spread(value, names.shape, f"`{key}` in `at`"), strict=True):
                level = number(item, f"`{name}` in `at`")
                if name in model.infected and level != 0:
                    raise ModelError(f"`at` is a disease-free state, so the infected `{name}` cannot be {level:g}.")
                if name in model.compartments and level < 0:
                    raise ModelError(f"The compartment `{name}` cannot be {level:g} in `at`, which is negative.")
                given[self.states.index(name)] = level
        return given, time

    def _read_controls(self, controls: Mapping[str, Any]) -> np.ndarray:
        model = self.original
        names = self.definition.controls
        lower, upper = self.definition.bounds(self.p)
        u = self.definition.off(self.p)
        for key, value in controls.items():
            members = model.members(key)
            if members[0] not in model.controls:
                advice = ". Set other values with model.with_values(...)." if key in model else None
                raise ModelError(f"`{key}` is not a control{advice or suggestion(key, group_names(names))}")
            for name, item in zip(members, spread(value, model.groups.get(key, ()), f"`{key}`"), strict=True):
                j = names.index(name)
                u[j] = number(item, f"The constant value of `{name}`")
                if not lower[j] - 1e-9 * abs(lower[j]) <= u[j] <= upper[j] + 1e-9 * abs(upper[j]):
                    raise ModelError(
                        f"The control `{name}` is {u[j]:g}, outside its bounds [{lower[j]:g}, {upper[j]:g}]."
                    )
                self.held.add(name)
        for name, control in model.controls.items():
            off = control.lower if control.off is None else control.off
            if name not in self.held and off is not None:
                self.check_fixed([symbol.name for symbol in symbols([off])])
        return u

    def typical_controls(self) -> np.ndarray:
        """Every control a little way from off, so that whatever it does shows."""
        lower, upper = self.definition.bounds(self.p)
        off = self.definition.off(self.p)
        return off + 0.137 * np.where(upper > off, np.minimum(upper - off, 1), np.maximum(lower - off, -1))


def solve_scaled(matrix: np.ndarray, rhs: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve a system whose unknowns have the sizes `columns`; by least squares where it is singular."""
    scaled = matrix * columns
    rows = np.abs(scaled).max(axis=1, initial=0)
    rows[rows == 0] = 1
    try:
        return columns * np.linalg.solve(scaled / rows[:, None], rhs / rows)
    except np.linalg.LinAlgError:
        return columns * np.linalg.lstsq(scaled / rows[:, None], rhs / rows)[0]
