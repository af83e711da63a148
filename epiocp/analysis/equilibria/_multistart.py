"""Equilibria, by Newton's method from many starts, and their local stability."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..autonomous._stability import is_stable, spectrum
from ..autonomous._system import TRACE, Frozen, solve_scaled
from ..reproduction._next_generation import downstream
from ..reproduction.disease_free._equilibrium import DiseaseFree, NoDiseaseFreeState, disease_free
from ..reproduction.disease_free._susceptibles import gathered, origins, other_species

_STARTS = 60
_MOST_STRAINS = 4
_MOST_SPECIES = 3  # of which every combination is left out in turn; of more, one at a time


class Equilibrium(NamedTuple):
    x: np.ndarray
    kind: str
    stable: bool
    isolated: bool = True


class Search:
    """The equations of rest, with each conserved total in place of one equation that it makes redundant."""

    def __init__(self, system: Frozen) -> None:
        self.system = system
        self.laws, self.pivots = system.laws(system.active, system.initial)
        system.check_fixed([system.states[k] for k in np.flatnonzero(self.laws.any(axis=0))])
        self.totals = self.laws @ system.initial
        self.checked = system.active & ~np.isin(range(len(system.states)), self.pivots)
        self.notes: list[str] = []
        self.remarks = system.steady.remarks()  # the notes that call for a warning
        self._all_laws: dict[bool, np.ndarray] = {}  # with the tallies in them, by whether anybody is infected
        self.partial = 0  # the number of strains, if there are too many to try every mix
        self.rest: DiseaseFree | None = None
        all_laws, pivots = system.laws(np.ones_like(system.active), system.initial)
        constant = np.isin(range(len(system.states)), pivots[(all_laws != 0).sum(axis=1) == 1]) & system.healthy
        try:
            self.rest = disease_free(system, keep=constant)
            gather = self.rest.gather
            settled = self.rest.x
        except NoDiseaseFreeState as error:
            self.notes.append(f"{error.finding}.")
            gather = origins(system)[0]
            settled = gather @ system.initial
        # The size of the group that each state belongs to.
        top = np.abs(settled).max() or np.abs(system.initial).max() or 1.0
        self.sizes = (gather > 0).T @ (gather @ np.abs(settled))
        self.sizes[self.sizes == 0] = top
        self.settled = settled
        self.species = other_species(system, gather)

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
                rows[others[0]] = False
                rows[pivot] = True
        return f[rows], size[rows], jacobian[np.ix_(rows, free)]

    def at_rest(self, x: np.ndarray) -> bool:
        kept = np.abs(self.laws @ x - self.totals) <= 1e-10 * np.abs(self.laws) @ np.abs(x)
        return bool(kept.all() and not self.system.moving(x)[self.checked].any())

    def newton(self, x: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """A root near `x`. Compartments stay positive on the way, and are set to 0 if they are bound there."""
        system = self.system
        positive = self.system.nonnegative[free]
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

    def _without_species(self, faces: list[np.ndarray]) -> list[np.ndarray]:
        """`faces`, and each of them with some of the other species extinct."""
        counts = range(len(self.species) + 1) if len(self.species) <= _MOST_SPECIES else (0, 1)
        gone = [mix for count in counts for mix in itertools.combinations(self.species, count)]
        return [face & ~np.any(mix, axis=0) for mix in gone for face in faces]

    def _self_infecting(self, slopes: np.ndarray) -> np.ndarray:
        system = self.system
        fewer = system.linearised(np.where(system.healthy, self.sizes * np.linspace(0.1, 0.9, len(slopes)), TRACE))[2]
        return ~np.isclose(np.diag(slopes), np.diag(fewer), rtol=1e-9, atol=0)[system.infected]

    def starts(self, free: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """From the faintest prevalence to the whole population, and then scattered."""
        system = self.system
        random = np.random.default_rng(0)
        ladder = np.geomspace(1e-9, 1, count // 2)
        for index in range(count):
            if index < len(ladder):
                x = np.where(system.healthy, self.settled, 0.0) + ladder[index] * self.sizes
            else:
                x = self.sizes * 10 ** random.uniform(-(1, 3, 6)[index % 3], 0.5, len(free))
                x *= np.where(system.nonnegative, 1, random.choice([-1, 1], len(free)))
            yield np.where(free, x, np.where(system.active, 0.0, self.settled))

    def roots(self, faces: list[np.ndarray], count: int, known: list[np.ndarray]) -> list[np.ndarray]:
        found = list(known)
        for free in faces:
            for start in self.starts(free, count):
                with np.errstate(all="ignore"):
                    x = self.newton(start, free)
                if x is not None and not any(np.allclose(x, y, rtol=1e-6, atol=1e-14 * self.sizes) for y in found):
                    found.append(x)
        return found

    def _disease_free(self, rest: DiseaseFree, starts: int) -> list[Equilibrium]:
        system = self.system
        states = [rest.x]
        healthy = system.healthy & system.active
        if len(rest.laws) > self.laws[:, healthy].any(axis=1).sum() or (rest.drained and not system.active.all()):
            self.remarks.append(
                "The population is closed, so its disease-free states form a continuum: it stays wherever an outbreak "
                "leaves it. The one listed is that reached from everybody being susceptible."
            )
        elif healthy.any():
            hostless = [np.any(self.species, axis=0)] if self.species else []
            faces = [face for face in self._without_species([healthy, *hostless]) if face.any()]
            states = self.roots(faces, starts // 5, states)
        return [Equilibrium(x, "disease-free", is_stable(spectrum(system, x, rest.laws, rest.pivots))) for x in states]

    def equilibria(self, starts: int = _STARTS) -> list[Equilibrium]:
        """The disease-free states, the one that the model settles to first, then the endemic ones by prevalence."""
        system = self.system
        faces = self._without_species(self.faces())
        rows = [] if self.rest is None else self._disease_free(self.rest, starts)
        endemic = self.roots(faces, max(starts // len(faces), starts // 3), [])
        for x in sorted((x for x in endemic if x[system.infected].any()), key=lambda x: x[system.infected].sum()):
            rates = spectrum(system, x, self.laws, self.pivots)
            if not self.degenerate(x):
                rows.append(Equilibrium(x, "endemic", is_stable(rates)))
            elif all(row.isolated for row in rows) and (x / self.sizes)[system.infected].max() > 1e-10:
                self.remarks.append("Some endemic states form a continuum, of which one is listed.")
                rows.append(Equilibrium(x, "endemic", is_stable(np.delete(rates, np.abs(rates).argmin())), False))
        if self.partial:
            self.remarks.append(
                f"The model has {self.partial} strains or separate groups. The states in which one or all of them "
                "are infected were sought, but not every combination."
            )
        return rows

    def with_tallies(self, x: np.ndarray, system: Frozen) -> np.ndarray:
        """`x` with the states that act on nothing: what the totals leave for them, or NaN if they keep changing.

        `system` may differ from the search's own in its numbers.
        """
        tallies = ~system.active
        if not tallies.any():
            return x
        endemic = bool(x[system.infected].any())
        origin = system.initial
        if not endemic and self.rest is not None:
            origin = gathered(self.rest.gather, origin[None])[0]
        if endemic not in self._all_laws:
            self._all_laws[endemic] = self.system.laws(system.healthy | endemic, origin)[0]
        laws = self._all_laws[endemic]
        x = np.where(tallies, origin, x)
        if len(laws):
            x[tallies] += np.linalg.lstsq(laws[:, tallies], laws @ (origin - x))[0]
        return np.where(tallies & system.moving(x), np.nan, x)
