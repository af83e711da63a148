"""Every branch of equilibria over a range, and the points at which their stability changes.

Branches start from the equilibria that a search finds at several places in the range, and from each point at
which something absent, an infection or a species, begins to grow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._errors import ModelError
from ..autonomous._stability import is_stable, needs_negatives, rounding, spectrum
from ..reproduction.disease_free._susceptibles import gathered
from ._continuation import FAINT, Face, Family, Path, Range, follow
from ._multistart import Search

# Where the range is searched: not at its ends or at round places, where a rate is apt to be 0 or a threshold to lie.
_PLACES = (0.4871, 0.9993, 0.0007, 0.2437, 0.7411)
_STARTS = 24
_SAME = 1e-6  # two points that differ by less, in every coordinate, are one
_MOST_BRANCHES = 100


class Row(NamedTuple):
    """One equilibrium. `type` is empty unless it is a bifurcation point, and `period` is that of a Hopf point."""

    place: float
    x: np.ndarray
    stable: bool
    type: str = ""
    period: float = np.nan


@dataclass(eq=False)
class Branch:
    """`rows` are in order along it. `ends` are its limits on smaller faces, each with the place that it comes from."""

    face: Face
    points: list[np.ndarray]
    rows: list[Row]
    ends: list[tuple[Row, float]]

    def holds(self, face: Face, point: np.ndarray) -> bool:
        if face.family is not self.face.family or (face.present != self.face.present).any():
            return False
        for a, b in pairwise(self.points):
            if min(a[-1], b[-1]) - _SAME <= point[-1] <= max(a[-1], b[-1]) + _SAME and (chord := b - a).any():
                share = np.clip((point - a) @ chord / (chord @ chord), 0, 1)
                found = face.correct(a + share * chord, chord / np.linalg.norm(chord))
                if found is not None and np.abs(found[0] - point).max() < _SAME:
                    return True
        return False

    def ends_at(self, row: Row) -> float | None:
        """The place from which the branch comes to `row`, if it ends there."""
        for end, origin in self.ends:
            near = abs(end.place - row.place) <= _SAME and ((end.x != 0) == (row.x != 0)).all()
            if near and np.allclose(end.x, row.x, rtol=np.sqrt(_SAME), atol=0):
                return origin
        return None


def _rates(face: Face, point: np.ndarray) -> np.ndarray:
    return spectrum(face.span.system(point[-1]), face.state(point), face.family.laws, face.family.pivots)


def _crossings(face: Face, ends: tuple[np.ndarray, ...], rates: tuple[np.ndarray, ...], turns: bool) -> list[Row]:
    """The bifurcation points between two neighbours: where each rate that changes sides has no real part."""
    a, b = ends
    found: dict[float, Row] = {}
    normal = (b - a) / np.linalg.norm(b - a)
    level = max(map(rounding, rates))

    def at(share: float) -> np.ndarray:
        corrected = face.correct(a + share * (b - a), normal) if 0 < share < 1 else None
        return a + share * (b - a) if corrected is None else corrected[0]

    if not all(np.isfinite(side).all() for side in rates):
        return []
    for k in range(*sorted(int((side.real > level).sum()) for side in rates)):
        share = brentq(lambda share, k=k: _rates(face, at(share))[k].real - level, 0, 1, xtol=1e-11, disp=False)
        point = at(share)
        rate = _rates(face, point)[k]
        if needs_negatives(face.span.system(point[-1]), face.state(point), rate):
            continue
        # At a kink a rate jumps across the axis. Only a turn of the branch says what that is.
        jumps = abs(rate.real) > 1e-3 * abs(rates[0][k].real - rates[1][k].real)
        hopf = abs(rate.imag) > np.sqrt(level * abs(rates[0]).max()) and not (jumps and turns)
        kind = "hopf" if hopf else "fold" if turns else "transcritical"
        if all(abs(share - other) > _SAME for other in found):
            found[share] = Row(
                point[-1], face.state(point), False, kind, 2 * np.pi / abs(rate.imag) if hopf else np.nan
            )
    return [found[share] for share in sorted(found)]


class Diagram:
    """`branches`, and `notes` on whatever was left out."""

    def __init__(self, span: Range) -> None:
        self.span = span
        self.system = span.varied.system
        self.branches: list[Branch] = []
        searches = [Search(span.system(place)) for place in _PLACES]
        self.search = searches[0]
        self.sizes = self.search.sizes
        self._endemic = self._family("endemic", searches)
        resting = [search for search in searches if search.rest is not None]
        self._healthy = self._family("disease-free", resting) if resting else None
        seeds = [
            (place, row.x)
            for place, search in zip(_PLACES, searches, strict=True)
            for row in search.equilibria(_STARTS)
            if row.isolated
        ]
        self.notes = list(dict.fromkeys(remark for search in searches for remark in search.remarks))
        for place, x in sorted(seeds, key=lambda seed: bool(seed[1][self.system.infected].any())):
            self._from_state(x, place)

    def _family(self, kind: str, searches: list[Search]) -> Family:
        sums = [search if kind == "endemic" or search.rest is None else search.rest for search in searches]
        first = min(sums, key=lambda item: len(item.laws))
        for other in sums:
            if not np.allclose(first.laws[:, other.pivots] @ other.laws, first.laws, rtol=1e-6, atol=1e-9):
                raise ModelError(
                    f"The total that the model conserves changes its weights with `{self.span.varied.names[0]}`, so "
                    "its equilibria cannot be followed. Write one state as the total less the others."
                )
        if isinstance(first, Search):
            return Family(kind, first.laws, first.pivots, lambda initial: initial @ first.laws.T)
        return Family(kind, first.laws, first.pivots, lambda initial: gathered(first.gather, initial) @ first.laws.T)

    def _face(self, x: np.ndarray) -> Face | None:
        system = self.system
        family = self._endemic if x[system.infected].any() else self._healthy
        present = system.active & ((x != 0) | ~system.nonnegative)
        return None if family is None else Face(self.span, family, present, self.sizes)

    def _from_state(self, x: np.ndarray, place: float) -> None:
        """Follow the branch through an equilibrium both ways, unless it is known."""
        face = self._face(x)
        if face is None or len(self.branches) >= _MOST_BRANCHES:
            return
        # A state may be empty at this place alone, as the vaccinated are at a rate of 0.
        if self.span.system(_PLACES[0]).moving(x)[self.system.active & ~face.present].any():
            return
        found = face.across(face.point(x, place))
        if found is None or any(branch.holds(face, found[0]) for branch in self.branches):
            return
        point, tangent = found
        onward = follow(face, point, tangent)
        back = Path([point], [-tangent], "loop") if onward.end == "loop" else follow(face, point, -tangent)
        self._add(face, back, onward)

    def _from_threshold(self, parent: Face, row: Row) -> None:
        """Follow the branch on which whatever begins to grow at `row` is present."""
        system = self.span.system(row.place)
        absent = system.active & ~parent.present
        absent[parent.family.pivots] = False
        if not absent.any() or any(branch.ends_at(row) is not None for branch in self.branches):
            return
        block = system.linearised(np.where(absent, FAINT**2 * self.sizes, row.x))[2][np.ix_(absent, absent)]
        rates, shapes = np.linalg.eig(block * self.sizes[absent] / self.sizes[absent, None])
        shape = np.abs(shapes[:, np.abs(rates).argmin()])
        x = row.x.copy()
        x[absent] = FAINT * self.sizes[absent] * np.where(shape > FAINT, shape, 0)
        if (face := self._face(x)) is None or len(self.branches) >= _MOST_BRANCHES:
            return
        newcomers = np.append((absent & (x != 0))[face.present], False)
        found = face.correct(face.point(x, row.place), newcomers / np.sqrt(newcomers.sum()))
        if found is not None and abs(found[0][-1] - row.place) < _SAME:
            self._add(face, Path([found[0]], [-found[1]], "vanishes"), follow(face, *found))

    def _add(self, face: Face, back: Path, onward: Path) -> None:
        points = [*back.points[:0:-1], *onward.points]
        slopes = [*(-tangent[-1] for tangent in back.tangents[:0:-1]), *(tangent[-1] for tangent in onward.tangents)]
        # Where a branch meets another, rounding hides its slope and its stability until the value has moved.
        clear = np.ones(len(points), dtype=bool)
        for path, order in ((back, 1), (onward, -1)):
            if path.end in ("vanishes", "endless"):
                place = path.points[-1][-1]
                close = [abs(point[-1] - place) < self.span.resolution(place) for point in points[::order]]
                clear &= ~np.logical_and.accumulate(close)[::order]
            if path.end == "lost":
                where = self.span.varied.describe(self.span.values([path.points[-1][-1]])[0])
                self.notes.append(f"A branch of {face.family.kind} states could not be followed beyond {where}.")
        kept = np.flatnonzero(clear)
        if len(kept) < 2:
            return
        branch = Branch(face, points, list(self._rows(face, [points[k] for k in kept], [slopes[k] for k in kept])), [])
        thresholds = [row for row in branch.rows if row.type == "transcritical"]
        for path, side in ((back, 0), (onward, -1)):
            if path.end == "vanishes":
                end = self._limit(face, path, branch.rows[side])
                branch.ends.append((end, branch.rows[side].place))
                branch.rows.insert(len(branch.rows) if side else 0, end)
        self.branches.append(branch)
        for row in thresholds:
            self._from_threshold(face, row)
        for end, _ in branch.ends:
            if 0 < end.place < 1:
                self._from_state(end.x, end.place)

    def _limit(self, face: Face, path: Path, nearest: Row) -> Row:
        """The state at which a branch ends as some of its compartments vanish."""
        point = path.points[-1]
        x = face.state(path.points[-1])
        x[np.flatnonzero(face.present)[face.logged & (path.tangents[-1][:-1] < -np.sqrt(_SAME))]] = 0
        edge = float(round(point[-1]))
        if abs(point[-1] - edge) < self.span.resolution(edge):
            return Row(edge, x, nearest.stable)
        return Row(point[-1], x, False)

    @staticmethod
    def _rows(face: Face, points: list[np.ndarray], slopes: list[float]) -> Iterator[Row]:
        spectra = [_rates(face, point) for point in points]
        for k, (point, rates) in enumerate(zip(points, spectra, strict=True)):
            if k and (point != points[k - 1]).any():
                turns = slopes[k - 1] * slopes[k] < 0
                yield from _crossings(face, (points[k - 1], point), (spectra[k - 1], rates), turns)
            yield Row(point[-1], face.state(point), is_stable(rates))

    def direction(self) -> str | None:
        """Whether the endemic states that leave a stable disease-free one lie on its unstable side, or not."""
        for parent in self.branches:
            rows = parent.rows if parent.face.family is self._healthy else []
            for before, row, after in zip(rows, rows[1:], rows[2:], strict=False):
                if row.type == "transcritical" and before.stable != after.stable:
                    stable = (before if before.stable else after).place - row.place
                    for branch in self.branches:
                        if branch.face.family is self._endemic and (origin := branch.ends_at(row)) is not None:
                            return "backward" if (origin - row.place) * stable > 0 else "forward"
        return None
