"""A model in which some parameters, initial values or controls take many values, and its R0 at all of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ..._interrupts import check_interrupt
from ...modeling._declaring import with_values
from ...modeling._graph import symbols
from ...modeling._model_data import ModelData
from ..autonomous._system import TRACE, Frozen, batched
from ._next_generation import Generation, matrices, needed, radius, transmitting
from .disease_free._equilibrium import Layout, layout, rests

_ENTRIES = 2_000_000  # of the Jacobians that are held at once


class Rows(NamedTuple):
    """A row for each set of values."""

    initial: np.ndarray
    u: np.ndarray
    p: np.ndarray

    def take(self, rows: Any) -> Rows:
        return Rows(*(part[rows] for part in self))


def members(model: ModelData, name: Any, subject: str) -> list[str]:
    """The symbols that `name` stands for: itself, or those of its group."""
    if not isinstance(name, str):
        raise ModelError(f'{subject} takes what it varies by name, such as "beta", and `{name}` is not text.')
    if "." in name and name.partition(".")[0] in model:
        raise ModelError(f"{subject} holds a control at a constant, so vary `{name.partition('.')[0]}`, not `{name}`.")
    if name not in model or name == "t":
        with_values(model, {name: 0})  # says that it is unknown, and what may have been meant
    return model.members(model.spelt(name))


def column(name: str, taken: Iterable[str]) -> str:
    """The column for a value that is varied, which may be named like another."""
    return f"{name} (value)" if name in taken else name


class Varied:
    """The frozen system, for the symbols that `first` names, at the values that it gives them."""

    def __init__(
        self, model: ModelData, first: Mapping[str, float], controls: Mapping[str, Any], at: Any, subject: str
    ) -> None:
        self.names = list(first)
        for key in controls:
            if key in model and (both := set(model.members(model.spelt(key))) & set(first)):
                raise ModelError(f"`{min(both)}` is varied, so it cannot be given a constant too.")
        held = {name: value for name, value in first.items() if name in model.controls}
        model = with_values(model, {name: value for name, value in first.items() if name not in held})
        self.system = system = Frozen(model, {**controls, **held}, at, subject, self.names)
        for name in sorted(system.instant.deciding & set(first)):
            raise ModelError(
                f"{subject} reads the rates at one time, so it cannot vary `{name}`, which decides what applies then."
            )
        definition = system.definition
        fn = system.fn
        self._slots = list(definition.slots)
        self._controls = definition.controls
        self._derived = ca.Function("derived", [fn.p], [ca.densify(fn.initial), ca.densify(system.resting_controls)])

    def rows(self, values: np.ndarray) -> Rows:
        """The numbers for each row of `values`, which has a column for each of `names`."""
        p = np.tile(self.system.p, (len(values), 1))
        for name, levels in zip(self.names, values.T, strict=True):
            if name not in self._controls:
                p[:, self._slots.index(name)] = levels
        initial, u = (part.reshape(len(p), -1) for part in batched(self._derived, p))
        for name, levels in zip(self.names, values.T, strict=True):
            if name in self._controls:
                u[:, self._controls.index(name)] = levels
        return Rows(initial, u, p)

    def checked_rows(self, values: np.ndarray) -> Rows:
        """`rows`, once it is known that the model allows them."""
        rows = self.rows(values)
        system = self.system
        definition = system.definition
        for row, k in np.argwhere(~(rows.initial >= 0) & definition.nonnegative)[:1]:
            raise ModelError(
                f"At {self.describe(values[row])} the compartment `{system.states[k]}` would start at "
                f"{rows.initial[row, k]:g}. It cannot be negative."
            )
        if system.lagged is not None:
            for row, _, _ in np.argwhere(~(batched(system.lagged.lags, rows.p)[0] >= 0))[:1]:
                raise ModelError(f"At {self.describe(values[row])} a lag is negative.")
        for j, (name, control) in enumerate(definition.model.controls.items()):
            for sign, bound in ((1, control.lower), (-1, control.upper)):
                if name in system.held and bound is not None:
                    level = ca.Function("bound", [system.fn.p], [ca.densify(system.fn.compile([bound]))])
                    levels = batched(level, rows.p)[0].ravel()
                    for row in np.flatnonzero(sign * (rows.u[:, j] - levels) < -1e-9 * np.abs(levels))[:1]:
                        raise ModelError(
                            f"At {self.describe(values[row])} the control `{name}` is "
                            f"{'below' if sign > 0 else 'above'} its bound, {levels[row]:g}."
                        )
        return rows

    def at(self, rows: Rows, row: int = 0) -> Frozen:
        """The system with the numbers of one row."""
        return self.system.at(rows.p[row], rows.u[row])

    def describe(self, values: np.ndarray) -> str:
        shown = [f"{name} = {value:.6g}" for name, value in zip(self.names[:6], values, strict=False)]
        return ", ".join(shown) + ", …" * (len(self.names) > 6)


def _radii(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """`radius` for each of a stack of matrices; NaN where they are not those of an infection."""
    result = np.full(len(F), np.nan)
    sound = np.isfinite(F + V).all(axis=(1, 2)) & ~(F.min(axis=(1, 2)) < -1e-12 * np.abs(F).max(axis=(1, 2)))
    live = np.flatnonzero(transmitting((F[sound] != 0).any(axis=0), (V[sound] != 0).any(axis=0)))
    if not len(live):
        return np.where(sound, 0.0, np.nan)
    rows = np.flatnonzero(sound)
    gains, exits = (matrix[rows][:, live[:, None], live] for matrix in (F, V))
    plain = np.linalg.eigvals(exits).real.min(axis=1) > 1e-14 * np.abs(exits).max(axis=(1, 2))
    result[rows[plain]] = np.abs(np.linalg.eigvals(np.linalg.solve(exits[plain], gains[plain]))).max(axis=1)
    result[rows[~plain]] = [radius(F[row], V[row]) for row in rows[~plain]]
    return result


class Numbers:
    """R0 for many rows: `r0`, which is NaN where it is not defined, and `doubted`, where `ep.r0` would warn."""

    def __init__(self, varied: Varied, rows: Rows) -> None:
        self._varied = varied
        self._system = varied.system
        system = varied.system
        self._matrices = system.function([item.T for item in matrices(system)])
        self._settles = not system.given or not set(needed(system)) <= set(system.given)
        fn = system.fn
        healthy = ca.substitute(fn.f, fn.x[system.infected.tolist()], ca.SX.zeros(len(system.infected)))
        self._acting = np.array(ca.which_depends(healthy, ca.vertcat(fn.u, fn.p), 1, False))
        self._acting[len(system.u) :] |= np.isin(list(system.definition.slots), [s.name for s in symbols(system.lags)])
        self.r0 = np.full(len(rows.p), np.nan)
        self.doubted = np.zeros(len(rows.p), dtype=bool)
        # A value of 0 can close a population or empty a group, so each pattern of zeros has its own layout.
        zeros = np.column_stack(rows) == 0
        zeros = zeros[:, zeros.any(axis=0) & ~zeros.all(axis=0)]
        patterns = np.unique(zeros, axis=0, return_inverse=True)[1].ravel() if zeros.size else np.zeros(len(zeros))
        for pattern in np.unique(patterns):
            pending = np.flatnonzero(patterns == pattern)
            while len(pending):
                pending = self._fill(rows, pending)

    def _fill(self, rows: Rows, pending: np.ndarray) -> np.ndarray:
        """Fill in those of `pending` that keep the sums which a typical one keeps, and return the others."""
        typical = len(pending) * 5 // 13  # off the middle and the diagonals of a grid, where values coincide
        plan = layout(self._varied.at(rows, pending[typical])) if self._settles else None
        alike = np.ones(len(pending), dtype=bool)
        if plan is not None and len(plan.laws):
            x = np.random.default_rng(0).uniform(0.5, 1, len(self._system.states)) * self._system.healthy
            part = rows.take(pending)
            f, size = self._system.rate_rows(x * np.abs(part.initial).max(axis=1, keepdims=True), part.u, part.p)
            alike = ~(np.abs(f @ plan.laws.T) > 1e-9 * size @ np.abs(plan.laws.T)).any(axis=1)
            alike[typical] = True
        chosen = pending[alike]
        count = max(_ENTRIES // len(self._system.states) ** 2, 1)
        for first in range(0, len(chosen), count):
            check_interrupt()
            chunk = chosen[first : first + count]
            self.r0[chunk], self.doubted[chunk] = self._numbers(rows.take(chunk), plan)
        # What rules R0 out for the model's form, such as a relapse that is not named, shows in any one row.
        for row in chosen[np.isfinite(self.r0[chosen])][-1:]:
            try:
                Generation(self._varied.at(rows, row))
            except ModelError:
                self.r0[chosen] = np.nan
        return pending[~alike]

    def _numbers(self, rows: Rows, plan: Layout | None) -> tuple[np.ndarray, np.ndarray]:
        system = self._system
        x = np.zeros_like(rows.initial)
        undefined = doubted = np.zeros(len(x), dtype=bool)
        if plan is not None:
            # Rows that differ only in what acts on the infection, as a rate of transmission does, settle alike.
            keys = np.column_stack([np.column_stack([rows.u, rows.p])[:, self._acting], rows.initial])
            varying = np.ptp(keys, axis=0) > 0
            varying[0] = True
            _, first, back = np.unique(keys[:, varying], axis=0, return_index=True, return_inverse=True)
            found = rests(system, plan, *rows.take(first))
            back = back.ravel()
            x = found.used[back]
            undefined = (found.restless | found.fed).any(axis=1)[back]
            doubted = (found.drained.any(axis=1) | found.unsteady | ~np.isnan(found.rival).all(axis=1))[back]
        x[:, list(system.given)] = list(system.given.values())
        F, V = batched(self._matrices, np.where(system.healthy, x, TRACE), rows.u, rows.p)
        with np.errstate(invalid="ignore"):
            r0 = _radii(*(np.where(np.abs(item) < 1e-100, 0.0, item) for item in (F, V)))
        return np.where(undefined, np.nan, r0), doubted & ~undefined


def remarks(varied: Varied, values: np.ndarray, rows: Rows, numbers: Numbers) -> list[str]:
    """A sentence on the points at which R0 is not defined, and one on those at which it is in doubt."""
    notes = []
    for marks, what in ((np.isnan(numbers.r0), "not defined"), (numbers.doubted, "open to doubt")):
        for row in np.flatnonzero(marks)[:1]:
            try:
                reasons = Generation(varied.at(rows, row)).doubts() or ([] if what == "open to doubt" else [""])
            except ModelError as error:
                reasons = [str(error)]
            if reasons:
                where = f"{marks.sum():,} of {len(marks):,} points. At {varied.describe(values[row])}"
                notes.append(f"R0 is {what} at {where}: {' '.join(reasons)}")
    return notes
