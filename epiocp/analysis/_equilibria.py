"""Equilibria, by Newton's method from many starts, and their local stability."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError, warn
from .._interrupts import interruptible
from ..modeling._model import Model
from ._disease_free import DiseaseFree, NoDiseaseFreeState, disease_free
from ._frozen import TRACE, Frozen, solve_scaled
from ._generation import downstream
from ._population import origins

_STARTS = 60
_MOST_STRAINS = 4


class _Search:
    """The equations of rest, with each conserved total in place of one equation that it makes redundant."""

    def __init__(self, system: Frozen) -> None:
        self.system = system
        self.laws, self.pivots = system.laws(system.active, system.initial)
        system.check_fixed([system.states[k] for k in np.flatnonzero(self.laws.any(axis=0))])
        self.totals = self.laws @ system.initial
        self.checked = system.active & ~np.isin(range(len(system.states)), self.pivots)
        self.notes: list[str] = []
        self.partial = 0  # the number of strains, if there are too many to try every mix
        self.rest: DiseaseFree | None = None
        all_laws, pivots = system.laws(np.ones_like(system.active), system.initial)
        constant = np.isin(range(len(system.states)), pivots[(all_laws != 0).sum(axis=1) == 1]) & system.healthy
        try:
            self.rest = disease_free(system, keep=constant)
            gather, settled = self.rest.gather, self.rest.x
        except NoDiseaseFreeState as error:
            self.notes.append(str(error).partition(", so R0")[0].partition(". ")[0] + ".")
            gather = origins(system)[0]
            settled = gather @ system.initial
        # The size of the group that each state belongs to.
        top = np.abs(settled).max() or np.abs(system.initial).max() or 1.0
        self.sizes = (gather > 0).T @ (gather @ np.abs(settled))
        self.sizes[self.sizes == 0] = top
        self.settled = settled

    def _equations(self, x: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of Newton's system for the states `free`: residuals, sizes and slopes."""
        system = self.system
        f, size, jacobian = system.linearised(x)
        cases = x[system.infected].sum()
        if cases > 0:
            # Per infected person, the disease-free state is no longer a root that draws every start to it.
            jacobian[np.ix_(system.infected, system.infected)] -= f[system.infected, None] / cases
        f[self.pivots], jacobian[self.pivots] = self.laws @ x - self.totals, self.laws
        size[self.pivots] = np.abs(self.laws) @ np.abs(x)
        rows = free.copy()
        # A total whose pivot is held at 0 takes the place of another of its states' equations.
        for law, pivot in zip(self.laws, self.pivots, strict=True):
            others = np.flatnonzero((law != 0) & rows & self.checked)
            if not free[pivot] and len(others):
                rows[others[0]], rows[pivot] = False, True
        return f[rows], size[rows], jacobian[np.ix_(rows, free)]

    def at_rest(self, x: np.ndarray) -> bool:
        kept = np.abs(self.laws @ x - self.totals) <= 1e-10 * np.abs(self.laws) @ np.abs(x)
        return bool(kept.all() and not self.system.moving(x)[self.checked].any())

    def newton(self, x: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """A root near `x`. Compartments stay positive on the way, and are set to 0 if they are bound there."""
        system, positive = self.system, self.system.nonnegative[free]
        endemic = (free & ~system.healthy).any()
        for _ in range(70):
            f, _, jacobian = self._equations(x, free)
            if not np.isfinite(jacobian).all() or not np.isfinite(f).all():
                return None
            scale = np.maximum(np.abs(x[free]), 1e-30 * self.sizes[free])
            step = solve_scaled(jacobian, -f, scale)
            x[free] = np.where(positive, np.clip(x[free] + step, x[free] / 30, 1e3 * scale), x[free] + step)
            if endemic and (x / self.sizes)[system.infected].max() < 1e-14:
                return None
            negligible = np.abs(x) < 1e-14 * self.sizes
            if ((np.abs(step) <= 1e-9 * scale) | negligible[free]).all():
                for candidate in (np.where(negligible, 0.0, x), x):
                    if self.at_rest(candidate):
                        return candidate
        return None

    def degenerate(self, x: np.ndarray) -> bool:
        """Whether `x` is one of a continuum."""
        free = self.system.active & (x != 0)
        _, size, jacobian = self._equations(x, free)
        scaled = jacobian * np.abs(x[free]) / np.where(size > 0, size, 1)[:, None]
        return bool(scaled.size and np.linalg.svd(scaled, compute_uv=False)[-1] < 1e-13)

    def faces(self) -> list[np.ndarray]:
        """The sets of infected compartments that can hold people while the others are empty: one per mix of strains."""
        system = self.system
        slopes = system.linearised(np.where(system.healthy, self.sizes, TRACE))[2]
        links = slopes[np.ix_(system.infected, system.infected)] > 1e-100
        reach = np.array([downstream(links, row) for row in np.eye(len(links), dtype=bool)])
        returning = (reach & reach.T).sum(axis=1) > 1
        # One that infects directly returns to itself alone. It is a strain unless it is merely passed through.
        strains = np.unique(reach[returning | (reach.sum(axis=0) == 1) | self._self_infecting(slopes)], axis=0)
        mixes = range(1, len(strains) + 1)
        if len(strains) > _MOST_STRAINS:
            mixes = range(1, 2)
            self.partial = len(strains)
        chosen = [np.any(mix, axis=0) for count in mixes for mix in itertools.combinations(strains, count)]
        faces = np.unique([np.ones(len(links), dtype=bool), *chosen], axis=0)
        result = np.tile(system.healthy & system.active, (len(faces), 1))
        result[:, system.infected] = faces
        return list(result)

    def _self_infecting(self, slopes: np.ndarray) -> np.ndarray:
        system = self.system
        fewer = system.linearised(np.where(system.healthy, self.sizes * np.linspace(0.1, 0.9, len(slopes)), TRACE))[2]
        return ~np.isclose(np.diag(slopes), np.diag(fewer), rtol=1e-9, atol=0)[system.infected]

    def starts(self, free: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """From the faintest prevalence to the whole population, and then scattered."""
        system, random = self.system, np.random.default_rng(0)
        ladder = np.geomspace(1e-9, 1, count // 2)
        for index in range(count):
            if index < len(ladder):
                x = np.where(system.healthy, self.settled, 0.0) + ladder[index] * self.sizes
            else:
                x = self.sizes * 10 ** random.uniform(-(1, 3, 6)[index % 3], 0.5, len(free))
                x *= np.where(system.nonnegative, 1, random.choice([-1, 1], len(free)))
            yield np.where(free, x, np.where(system.healthy, self.settled, 0.0))

    def roots(self, faces: list[np.ndarray], count: int, known: list[np.ndarray]) -> list[np.ndarray]:
        found = list(known)
        for free in faces:
            for start in self.starts(free, count):
                with np.errstate(all="ignore"):
                    x = self.newton(start, free)
                if x is not None and not any(np.allclose(x, y, rtol=1e-6, atol=1e-14 * self.sizes) for y in found):
                    found.append(x)
        return found

    def stable(self, x: np.ndarray, neutral: int) -> bool:
        """Whether every small disturbance dies away, but for the `neutral` ones that change a conserved sum."""
        system = self.system
        jacobian = system.linearised(np.where(system.healthy, x, np.maximum(x, TRACE)))[2]
        jacobian = jacobian[np.ix_(system.active, system.active)]
        if not np.isfinite(jacobian).all():
            return False
        rates = np.linalg.eigvals(np.where(np.abs(jacobian) < 1e-100, 0.0, jacobian))
        rates = rates[np.argsort(np.abs(rates))][neutral:]
        return bool((rates.real < -1e-14 * np.abs(rates).max(initial=0)).all())

    def with_tallies(self, x: np.ndarray) -> np.ndarray:
        """`x` with the states that act on nothing: what the totals leave for them, or NaN if they keep changing."""
        system, tallies = self.system, ~self.system.active
        if not tallies.any():
            return x
        endemic = x[system.infected].any()
        origin = system.initial if endemic or self.rest is None else self.rest.start
        laws, _ = system.laws(system.healthy | endemic, origin)
        x = np.where(tallies, origin, x)
        if len(laws):
            x[tallies] += np.linalg.lstsq(laws[:, tallies], laws @ (origin - x))[0]
        return np.where(tallies & system.moving(x), np.nan, x)


@interruptible()
def equilibria(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> pd.DataFrame:
    """The states of rest: a column per state, `kind` ("disease-free" or "endemic") and `stable`.

    Controls are held at the constants given, and are otherwise off. Totals that the model conserves
    keep their initial values. `at={"t": 20}` says when to read rates that change with time.
    A continuum of equilibria gets one row and a warning; `.attrs["notes"]` keeps such remarks.
    """
    system = Frozen(model, controls, at, "ep.equilibria")
    if system.given:
        raise ModelError("ep.equilibria finds the states itself, so `at` takes only `t`.")
    for name in {"kind", "stable"} & set(system.states):
        raise ModelError(f"The state `{name}` has the name of another column of the result. Rename it.")
    search = _Search(system)
    system.warn_of_omissions()

    def remark(note: str) -> None:
        search.notes.append(note)
        warn(note)

    rows: list[tuple[np.ndarray, str, bool]] = []
    if (rest := search.rest) is not None:
        states, healthy = [rest.x], system.healthy & system.active
        if len(rest.laws) > search.laws[:, healthy].any(axis=1).sum() or (rest.drained and not system.active.all()):
            remark(
                "The population is closed, so its disease-free states form a continuum: it stays wherever an outbreak "
                "leaves it. The one listed is that reached from everybody being susceptible."
            )
        elif healthy.any():
            states = search.roots([healthy], _STARTS // 5, states)
        rows += [(x, "disease-free", search.stable(x, len(rest.laws))) for x in states]

    faces = search.faces()
    endemic = search.roots(faces, max(_STARTS // len(faces), _STARTS // 3), [])
    continuum = False
    for x in sorted((x for x in endemic if x[system.infected].any()), key=lambda x: x[system.infected].sum()):
        if not search.degenerate(x):
            rows.append((x, "endemic", search.stable(x, len(search.laws))))
        elif not continuum and (x / search.sizes)[system.infected].max() > 1e-10:
            continuum = True
            remark("Some endemic states form a continuum, of which one is listed.")
            rows.append((x, "endemic", search.stable(x, len(search.laws) + 1)))
    if search.partial:
        remark(
            f"The model has {search.partial} strains or separate groups. The states in which one or all of them "
            "are infected were sought, but not every combination."
        )
    if not rows:
        remark(" ".join([*search.notes, "No equilibrium was found."]))
    frame = pd.DataFrame([search.with_tallies(x) for x, _, _ in rows], columns=system.states, dtype=float)
    frame = frame.assign(kind=[row[1] for row in rows], stable=np.array([row[2] for row in rows], dtype=bool))
    frame.attrs["notes"] = search.notes
    return frame
