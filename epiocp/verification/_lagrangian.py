"""The Lagrangian of a replayed policy: its value, its costates and its derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import structure, unseedable
from ..simulation._integrate import Run
from ..simulation._piecewise import SAMPLES, Piecewise, quadrature, sample_times
from ._adjoint import Segments
from ._claim import Claim
from ._derivatives import Pattern, derivatives
from ._placement import Placement

ENDS = [0, -1]  # the samples at the two ends of a segment


class Adjoint(NamedTuple):
    costates: np.ndarray  # (segments, samples, needed states)
    weights: np.ndarray  # (segments, samples, outputs): those of H
    by_value: np.ndarray  # what reaches the free values, and then time, through jumps and single instants


class Lagrangian:
    """Along the segments of a replay. `pieces` are the claim's, each made of some of those."""

    def __init__(self, definition: Definition, p: np.ndarray, controls: Piecewise, run: Run, claim: Claim) -> None:
        self.definition, self.p, self.controls, self.run, self.claim = definition, p, controls, run, claim
        self.form, self.derivatives = structure(definition), derivatives(definition)
        self.edges = edges = run.states.edges
        self.widths, self.middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
        self.placement = placement = Placement(definition, p, controls, claim)
        self.pieces, self.mixed = placement.pieces, placement.mixed
        self.piece = np.searchsorted(self.pieces, self.middles) - 1
        self.x, self.u = run.states.values[..., self.form.needed], controls.on(edges)
        self.local = self.derivatives.along(p, edges, self.x, self.u)
        # A derivative may be undefined at the start alone, as that of a root is.
        opening = self.local.first[0]
        opening[0] = np.where(np.isfinite(opening[0]), opening[0], opening[1])
        self.excess = self.local.values[..., self.derivatives.path]
        self.prices = np.where(self.form.equality, claim.prices, np.maximum(claim.prices, 0))
        self.prices[self.form.kinds["path"]] = 0
        self.atoms = np.zeros((len(self.widths), 2, len(self.mixed)))  # at the two ends of each segment
        self.density = np.zeros(self.excess.shape)
        if placement.atoms.any():
            np.add.at(self.atoms, (run.states.segment(placement.inside), np.where(claim.after, 0, 1)), placement.atoms)
        if placement.moments.any():
            self.density = placement.parabolas(sample_times(edges), self.piece[:, None]) @ placement.moments[self.piece]

    def by_piece(self, values: np.ndarray, reduction: np.ufunc = np.add) -> np.ndarray:
        """Values by segment, reduced over each piece and given to all its segments."""
        firsts = np.flatnonzero(np.diff(self.piece, prepend=-1))
        return reduction.reduceat(values, firsts)[np.searchsorted(self.piece[firsts], self.piece)]

    @cached_property
    def _instants(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges with a terminal cost or a constraint; the constraint behind each output; which count at each."""
        kinds, edges = self.form.kinds, self.edges
        owners = np.concatenate([kinds["end"], kinds["at"], kinds["total"]])
        times = np.array([self.form.constraints[i].time for i in owners], dtype=float)
        due = np.where(np.isnan(times), len(edges) - 1, np.abs(edges[:, None] - np.nan_to_num(times)).argmin(axis=0))
        places = np.union1d(due, [len(edges) - 1]).astype(int)
        return places, owners, places[:, None] == np.append(len(edges) - 1, due)

    def _at_instants(self, p: np.ndarray, edges: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        places = self._instants[0]
        segment = np.minimum(places, len(x) - 1)
        states = x[segment, np.where(places == len(x), -1, 0)]
        return self.derivatives.instants.at(p, edges[places], (edges[segment] + edges[segment + 1]) / 2, states)

    def excesses(self, p: np.ndarray, edges: np.ndarray, x: np.ndarray, limited: np.ndarray) -> np.ndarray:
        """With its sign, the excess of each constraint that is one number; 0 for those that hold at all times."""
        (_, owners, counted), totals = self._instants, self.form.kinds["total"]
        result = np.zeros(len(self.prices))
        if len(owners):
            result[owners] = np.where(counted, self._at_instants(p, edges, x)[0], 0).sum(axis=0)[1:]
            result[totals] += np.diff(edges) @ (quadrature(SAMPLES) @ limited[..., : len(totals)])
        return result

    @cached_property
    def excess_once(self) -> np.ndarray:
        return self.excesses(self.p, self.edges, self.x, self.local.values[..., self.x.shape[2] + 1 :])

    def masses(self, density: np.ndarray) -> np.ndarray:
        """The path constraints' whole multipliers, as weights on the samples."""
        masses = density * (self.widths[:, None] * quadrature(SAMPLES))[..., None]
        masses[:, ENDS] += self.atoms
        return masses

    @cached_property
    def atom_weights(self) -> np.ndarray:
        weights = np.zeros((len(self.widths), 2, self.local.values.shape[2]))
        weights[..., self.derivatives.path] = self.atoms
        return weights

    @cached_property
    def _kicks(self) -> tuple[np.ndarray, np.ndarray]:
        """What single instants add to the costates, (edges, states), and to `Adjoint.by_value`."""
        (places, owners, counted), derivatives = self._instants, self.derivatives
        by_state, by_value = np.zeros((len(self.edges), self.x.shape[2])), np.zeros(derivatives.by_value.width)
        if len(owners) or self.definition.terminal_cost.op != "number":
            weights = counted * np.append(1.0, self.prices[owners])
            entries = self._at_instants(self.p, self.edges, self.x)[1]
            by_state[places] = derivatives.instants.by_state.pull(entries, weights)
            by_value = derivatives.instants.by_value.pull(entries, weights).sum(axis=0)
            weights[:, 1:][:, np.isin(owners, self.form.kinds["at"])] = 0  # their times do not move
            by_value[-1] = derivatives.instants.by_value.pull(entries, weights)[-1, -1]
        return by_state, by_value

    @cached_property
    def sizes(self) -> np.ndarray:
        """(segments, states): how large each state is."""
        return np.asarray(np.abs(self.x).max(axis=1))

    @cached_property
    def absent(self) -> np.ndarray:
        """The needed states that nothing can move from 0. Their costates may be infinite, and tell us nothing."""
        resting = ~self.sizes.any(axis=0)
        return np.asarray(unseedable(self.definition, self.p)[self.form.needed] & resting if resting.any() else resting)

    @cached_property
    def _jumps(self) -> dict[int, np.ndarray]:
        """By edge, the entries of the derivatives of the jump there."""
        fires = self.definition.schedule.firing(self.edges)
        places = np.flatnonzero(fires.any(axis=1))
        if not len(places):
            return {}
        before = self.x[places - 1, -1]
        entries = self.derivatives.jumps.at(self.p, self.edges[places], self.middles[places], before, fires[places])[1]
        return dict(zip(places.tolist(), entries, strict=True))

    def _segments(self, kept: np.ndarray) -> Segments:
        pattern = self.derivatives.by_state
        own = np.flatnonzero(np.append(kept, False)[np.minimum(pattern.rows, len(kept))] & kept[pattern.columns])
        largest = self.sizes.max(axis=0)
        largest = np.where(largest > 0, largest, largest.max() or 1.0)
        sizes = np.where(self.sizes > 1e-100 * largest, self.sizes, np.where(self.sizes > 0, 1e-100, 1) * largest)
        square = Pattern(slice(None), pattern.rows[own], pattern.columns[own], pattern.width)
        return Segments(square, self.local.first[..., own], self.widths, sizes)

    def adjoint(self, density: np.ndarray, with_absent: bool = False) -> Adjoint:
        """Integrate the costates backwards, given the densities of the mixed constraints' multipliers."""
        derivatives, first, n = self.derivatives, self.local.first, self.x.shape[2]
        kept = ~self.absent | with_absent
        weights = np.zeros(self.local.values.shape)
        weights[..., n : derivatives.path.start] = np.append(1.0, self.prices[self.form.kinds["total"]])
        weights[..., derivatives.path] = density
        forcing = np.where(kept, derivatives.by_state.pull(first, weights), 0)
        atoms = derivatives.by_state.pull(first[:, ENDS], self.atom_weights) if self.atoms.any() else 0 * self.x[:, :2]
        echoes = derivatives.echoes
        if echoes.of_states and self.atoms.any():
            by_link = derivatives.by_control.pull(first[:, ENDS], self.atom_weights)
            echoes.carry_atoms(self.edges, by_link, echoes.of_states, atoms)
        later = [np.zeros((*self.x.shape[:2], len(echo.columns))) for echo in echoes.of_states]  # H's slopes by links
        closing, opening = atoms[:, 1] * kept, (atoms[:, 0] + self._kicks[0][:-1]) * kept
        costate, by_value = self._kicks[0][-1] * kept, self._kicks[1].copy()
        costates, segments, jumps = weights[..., :n], self._segments(kept), self._jumps
        for k in reversed(range(len(self.widths))):
            costates[k, -1] = costate + closing[k]
            for (lag, _, sources), slopes in zip(echoes.of_states, later, strict=True):
                forcing[k][:, sources] += (
                    echoes.ahead(self.edges, slopes, lag, self.edges[k : k + 2])[0] * kept[sources]
                )
            try:
                costates[k, :-1] = segments.solve(k, costates[k, -1], forcing[k])
            except np.linalg.LinAlgError:
                costates[k, :-1] = np.nan
            for echo, slopes in zip(echoes.of_states, later, strict=True):
                slopes[k] = derivatives.by_control.pull(first[k], weights[k])[:, echo.columns]
            costate = costates[k, 0] + opening[k]
            if k in jumps:
                if len(by_value) > 1:
                    by_value[:-1] += derivatives.jumps.by_value.pull(jumps[k], costate)[:-1]
                costate = derivatives.jumps.by_state.pull(jumps[k], costate) * kept
        if len(by_value) > 1:
            entries = derivatives.initial.at(self.p, self.edges[:1], self.middles[:1], self.x[:1, 0])[1][0]
            by_value[:-1] += derivatives.initial.by_value.pull(entries, costate)[:-1]
        return Adjoint(costates, weights, by_value)

    @cached_property
    def anchor(self) -> float:
        """Where the last phase begins. It stretches with a free final time, and the policy with it."""
        return float(self.definition.schedule.edges(self.p[-1])[-2])

    def by_free_values(self, adjoint: Adjoint) -> np.ndarray:
        """The derivative by each free value, in the order of `Definition.free`."""
        pattern, first = self.derivatives.by_value, self.local.first
        shares = self.widths[:, None] * quadrature(SAMPLES)
        terms = pattern.pull(first, adjoint.weights) * shares[..., None]
        terms[:, ENDS] += pattern.pull(first[:, ENDS], self.atom_weights)
        slopes = adjoint.by_value[:-1] + terms[..., :-1].sum(axis=(0, 1))
        if "final_time" not in self.definition.free:
            return slopes
        rates = slice(self.derivatives.path.start)
        hamiltonian = (adjoint.weights[..., rates] * self.local.values[..., rates]).sum(axis=2)
        stretching = shares * hamiltonian + (sample_times(self.edges) - self.anchor) * terms[..., -1]
        by_end = stretching[self.middles > self.anchor].sum() / (self.p[-1] - self.anchor)
        return np.append(slopes, adjoint.by_value[-1] + by_end)
