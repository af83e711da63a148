"""A transcription in the unknowns that IPOPT sees: the states and the decisions, each in a natural unit.

IPOPT's tolerances are then relative ones. The objective is scaled to about the number of decisions, so that the
multipliers are about 1 on any mesh.

Where the program is not convex, IPOPT adds one constant to the Hessian's whole diagonal. On the states, which far
outnumber the decisions, that would damp every step that moves the epidemic. So their unit is a large one.

    unknowns   the states, then the decisions
    rows       an equation for each state, then the limits, then the objective
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...collocation._decisions import Decisions
from ...collocation._sparse import Entries
from ...collocation._transcription import Transcription
from .._delays import merging_keeps_sparsity
from .._job import Sizes
from .._settings import SOLVING

_SMALLEST_FREE_UNIT = 1e-2  # of the range in which it acts: a free value is measured by its own size, down to this


class ProgramUnits(NamedTuple):
    """Those that do not depend on the states' mesh."""

    decisions: np.ndarray
    limits: np.ndarray
    objective: float


def program_units(decisions: Decisions, sizes: Sizes, cost_size: float) -> ProgramUnits:
    transcription = decisions.transcription
    limit_units = transcription.limit_scales(sizes.constraints)
    units = np.empty(decisions.count)

    # A control that has gone beyond the range in which it was thought to act has shown its true size.
    used_ranges = np.ptp(transcription.z[transcription.u], axis=(0, 1))
    control_units = np.maximum(sizes.controls, used_ranges)
    units[decisions.coefficients] = control_units[decisions.spline.controls]

    free_ranges = sizes.free[: len(decisions.free)]
    free_sizes = np.abs(decisions.values[decisions.free])
    units[decisions.free] = np.clip(free_sizes, _SMALLEST_FREE_UNIT * free_ranges, free_ranges)

    # A unit of a shift changes the length of no arc by more than that length.
    growth = transcription.discretisation.motion.growth(transcription.mesh)
    units[decisions.shifts] = 1 / np.abs(growth).max(axis=0)

    units[decisions.lifts] = limit_units[transcription.constraint_of < 0]
    return ProgramUnits(units, limit_units, objective=cost_size / max(decisions.count, 1))


def state_sizes(
    transcription: Transcription, sizes: Sizes, cost_size: float, multipliers: np.ndarray | None
) -> np.ndarray:
    """By unknown. An error in a state costs its costate, so a small seed that will grow is measured finely."""
    by_interval = np.abs(transcription.z[transcription.x]).max(axis=1, keepdims=True)
    largest = np.where(by_interval.any(axis=0), by_interval.max(axis=0), sizes.states)
    # A guess may leave a state all but empty that the answer fills.
    typical = np.maximum(largest, sizes.states)
    if multipliers is None:
        return np.broadcast_to(typical, transcription.x.shape).ravel()

    costates = np.abs(multipliers[transcription.x[:, :1]])
    smallest = np.maximum(by_interval, np.finfo(float).eps * largest)
    worth_the_cost = np.clip(cost_size / costates, smallest, typical)
    return np.broadcast_to(worth_the_cost, transcription.x.shape).ravel()


class ScaledProgram:
    """`nlp` is the transcription's, with its unknowns and its rows divided by their units.

    For a warm start, `guessed_multipliers` are those of all the transcription's rows, not scaled.
    """

    def __init__(
        self,
        decisions: Decisions,
        units: ProgramUnits,
        state_sizes: np.ndarray,
        guessed_multipliers: np.ndarray | None = None,
    ) -> None:
        self.decisions = decisions
        self.transcription = decisions.transcription
        self.units = units
        self.guessed_multipliers = guessed_multipliers
        self.row_units = np.concatenate([state_sizes, units.limits, [units.objective]])
        self.state_units = SOLVING.state_unit * state_sizes

        blocks = [sparse.diags_array(self.state_units), decisions.basis * units.decisions]
        basis = sparse.block_diag(blocks, format="csr")
        row_scaling = sparse.diags_array(1 / self.row_units, format="csr")
        self.nlp = self.transcription.nlp.transformed(row_scaling, basis)

    @property
    def limit_count(self) -> int:
        return len(self.transcription.constraint_of)

    @property
    def limit_rows(self) -> slice:
        return slice(self.nlp.states, -1)

    @property
    def has_many_states(self) -> bool:
        return bool(self.transcription.x.shape[2] > SOLVING.many_states)

    @property
    def guess(self) -> np.ndarray:
        """A new array of the scaled unknowns, at the transcription's guess."""
        states = self.transcription.z[: self.nlp.states] / self.state_units
        return np.append(states, self.decisions.values / self.units.decisions)


class MergedProgram:
    """A full program in which the start of an interval and the end of the one before are a single unknown.

    `nlp` lacks the `copies` and their equations. `basis` @ z are all the unknowns of the scaled program.
    """

    def __init__(self, program: ScaledProgram) -> None:
        transcription = program.transcription
        height, width = program.nlp.shape
        # With few states there is little to save.
        if program.has_many_states and merging_keeps_sparsity(transcription.definition):
            intervals = transcription.continuing
        else:
            intervals = np.zeros(0, dtype=int)
        self.copies = transcription.x[intervals, 0].ravel()
        originals = transcription.x[intervals - 1, -1].ravel()

        kept = np.delete(np.arange(width), self.copies)
        unit_ratios = program.state_units[originals] / program.state_units[self.copies]
        entries = Entries()
        entries.add(kept, np.arange(len(kept)))
        entries.add(self.copies, np.searchsorted(kept, originals), unit_ratios)
        self.basis = entries.matrix(width, len(kept))

        self._program = program
        self._kept_rows = np.delete(np.arange(height), self.copies)
        row_selection = sparse.eye_array(height, format="csr")[self._kept_rows]
        nlp = program.nlp.transformed(row_selection, self.basis)
        self.nlp = replace(nlp, states=nlp.states - len(self.copies))

    def all_multipliers(self, z: np.ndarray, of_kept_rows: np.ndarray) -> np.ndarray:
        """Of all the scaled program's rows, at its unknowns `z`. They make the Lagrangian stationary in the copies."""
        nlp = self._program.nlp
        multipliers = np.zeros(nlp.shape[0])
        multipliers[self._kept_rows] = of_kept_rows
        gradient = nlp.gradient(z, multipliers).by_unknown
        multipliers[self.copies] = gradient[self.copies] / SOLVING.state_unit
        return multipliers
