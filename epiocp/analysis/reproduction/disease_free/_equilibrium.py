"""The disease-free state: the infection's victims are made susceptible, and the model is left to settle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._errors import ModelError
from ...autonomous._stability import rounding, spectrum
from ...autonomous._system import Frozen, listed
from ._pseudo_transient import settle, unsteady
from ._susceptibles import gathered, origins


class NoDiseaseFreeState(ModelError):
    """The model cannot rest without infection. `finding` says why, without what follows for R0."""

    def __init__(self, finding: str, sequel: str = ".") -> None:
        super().__init__(finding + sequel)
        self.finding = finding
        self._sequel = sequel

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.finding, self._sequel)

    def followed_by(self, advice: str) -> NoDiseaseFreeState:
        return NoDiseaseFreeState(self.finding, self._sequel + advice)


class Layout(NamedTuple):
    """What does not change with the values: where people go back to, and the sums that they then keep."""

    gather: np.ndarray
    roots: np.ndarray
    laws: np.ndarray
    pivots: np.ndarray


class Rests(NamedTuple):
    """The disease-free states for many sets of values. Each array has a row per set, and a column per state."""

    start: np.ndarray
    x: np.ndarray
    restless: np.ndarray  # never comes to rest
    drained: np.ndarray  # susceptibles that are emptied for good
    fed: np.ndarray  # infected compartments that fill even so
    unsteady: np.ndarray  # by row alone: `x` is a balance that the model does not settle to
    rival: np.ndarray  # where it settles if the infected are taken away instead; NaN if that is `x` too

    @property
    def used(self) -> np.ndarray:
        """The states at which R0 is taken."""
        return np.where(self.drained.any(axis=1, keepdims=True), self.start, self.x)


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`x` is where the population comes to rest from `start = gather @ initial`, keeping the sums `laws`.

    The other fields are those of one row of `Rests`, with states by name.
    """

    x: np.ndarray
    start: np.ndarray
    gather: np.ndarray
    laws: np.ndarray
    pivots: np.ndarray
    drained: list[str]
    unsteady: list[str]
    rival: np.ndarray | None


def layout(system: Frozen, keep: np.ndarray | None = None) -> Layout:
    """The states that `keep` marks stay as they start, susceptible or not."""
    gather, roots = origins(system)
    if keep is not None:
        gather[:, keep] = np.eye(len(keep))[:, keep]
    return Layout(gather, roots, *system.laws(system.healthy & system.active, gather @ system.initial))


def _drained(
    system: Frozen, roots: np.ndarray, start: np.ndarray, x: np.ndarray, u: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """The susceptibles that end empty because nothing refills them, not because a share happens to be 1."""
    emptied = roots & (start > 0) & (x <= 1e-12 * start)
    # A species that dies out beside others that live on is part of where the model settles.
    emptied &= ~(system.nonlinear & (roots & ~emptied & (x > 0)).any(axis=1, keepdims=True))
    if emptied.any():
        others = np.where(system.healthy & ~emptied, start.max(axis=1, keepdims=True), 0.0)
        refilled = system.rate_rows(others, 0.9 * u, 0.9 * p)[0] > 0
        emptied &= ~(refilled & x[:, system.active].any(axis=1, keepdims=True))
    return emptied


def _oscillates(system: Frozen, x: np.ndarray, plan: Layout) -> bool:
    """Whether a delay makes the healthy states that are present swing ever wider about `x`."""
    among = system.healthy & system.active & ((x != 0) | np.isin(range(len(x)), plan.pivots))
    rates = spectrum(system, x, plan.laws, plan.pivots, among)
    return bool(((rates.real > rounding(rates)) & (rates.imag != 0)).any())


def rests(system: Frozen, plan: Layout, initial: np.ndarray, u: np.ndarray, p: np.ndarray) -> Rests:
    """The disease-free state for each row of `initial`, `u` and `p`."""
    start = gathered(plan.gather, initial)
    sums = (plan.laws, plan.pivots)
    x, restless = settle(system, start, u, p, *sums)
    drained = _drained(system, plan.roots, start, x, u, p)
    kept: Any = drained.any(axis=1, keepdims=True)
    f, size = system.rate_rows(np.where(kept, start, x), u, p)
    fed = ~(np.abs(f) <= 1e-11 * size) & ~system.healthy
    shaky = np.zeros(len(x), dtype=bool)
    rival = np.full(x.shape, np.nan)
    if system.nonlinear.any():
        shaky = unsteady(system, x, u, p, *sums) & ~kept[:, 0]
        fewer = np.where(plan.laws.any(axis=0) | (initial == 0), start, initial * system.healthy)
        rows = np.flatnonzero(~restless.any(axis=1) & ~shaky & (fewer != start)[:, system.active].any(axis=1))
        if len(rows):
            other, moving = settle(system, fewer[rows], u[rows], p[rows], *sums)
            apart = np.abs(other - x[rows]) > 1e-6 * np.maximum(np.abs(x[rows]), np.abs(start[rows]))
            differs = apart[:, system.active].any(axis=1) & ~moving.any(axis=1)
            rival[rows[differs]] = other[differs]
    for row in np.flatnonzero(~restless.any(axis=1) & ~kept[:, 0]) if system.lagged is not None else ():
        shaky[row] |= _oscillates(system.at(p[row], u[row]), x[row], plan)
    return Rests(start, x, restless, drained, fed, shaky, rival)


def _fed(system: Frozen, k: int, x: np.ndarray) -> NoDiseaseFreeState:
    rate = system.linearised(x)[0][k]
    if not np.isfinite(rate):
        return NoDiseaseFreeState(
            f"The equation of `{system.states[k]}` is not a number when nobody is infected",
            ". Look for a division by an empty population.",
        )
    controls = zip(system.definition.controls, system.u, system.definition.off(system.p), strict=True)
    on = ", ".join(f"{name} = {level:g}" for name, level, off in controls if level or off)
    return NoDiseaseFreeState(
        f"The model has no disease-free state{f' with {on}' if on else ''}: with nobody infected, "
        f"`{system.states[k]}` still changes by {rate:.4g} per unit time",
        ", so R0 is not defined. Turn off what feeds it, or see ep.equilibria.",
    )


def disease_free(system: Frozen, keep: np.ndarray | None = None) -> DiseaseFree:
    """The disease-free state. The states that `keep` marks stay as they start, susceptible or not."""
    plan = layout(system, keep)
    found = rests(system, plan, system.initial[None], system.u[None], system.p[None])

    def names(marks: Any) -> list[str]:
        return [system.states[k] for k in np.flatnonzero(marks)]

    if restless := names(found.restless):
        raise NoDiseaseFreeState(
            f"The model has no disease-free state: with nobody infected, {listed(restless)} never comes to rest",
            f'. Check the births and deaths, or give the state at which R0 is wanted: at={{"{restless[0]}": ...}}.',
        )
    drained = names(found.drained)
    if len(plan.laws) or drained:
        system.check_fixed(names(plan.gather[system.active if drained else plan.laws.any(axis=0)].any(axis=0)))
    for k in np.flatnonzero(found.fed):
        raise _fed(system, int(k), found.used[0])
    rival = None if np.isnan(found.rival).all() else found.rival[0]
    shaky = names((system.nonlinear if system.nonlinear.any() else system.healthy & system.active) & found.unsteady)
    return DiseaseFree(found.x[0], found.start[0], plan.gather, plan.laws, plan.pivots, drained, shaky, rival)
