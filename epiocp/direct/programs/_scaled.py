"""A transcription in the unknowns that IPOPT sees: the states and the decisions, each in a natural unit.

IPOPT's tolerances are then relative ones. The objective is scaled to about the number of decisions, so that the
multipliers are about 1 on any mesh.

Where the program is not convex, IPOPT adds one constant to the Hessian's whole diagonal. On the states, which far
outnumber the decisions, that would damp every step that moves the epidemic. So their unit is a large one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...collocation._decisions import Decisions
from ...collocation._sparse import Entries
from ...collocation._transcription import Transcription
from .._job import Sizes
from .._settings import SOLVING

_SMALLEST = 1e-2  # of the range in which it acts: a free value is measured by its own size, down to this


class Units(NamedTuple):
    """Those that do not depend on the states' mesh."""

    decisions: np.ndarray
    limits: np.ndarray
    objective: float


def units(decisions: Decisions, sizes: Sizes, cost_size: float) -> Units:
    transcription = decisions.transcription
    limits = transcription.limit_scales(sizes.constraints)
    # A control that has gone beyond the range in which it was thought to act has shown its true size.
    spans = np.maximum(sizes.controls, np.ptp(transcription.z[transcription.u], axis=(0, 1)))
    own = np.empty(decisions.count)
    own[decisions.coefficients] = spans[decisions.spline.controls]
    ranges = sizes.free[: len(decisions.free)]
    own[decisions.free] = np.clip(np.abs(decisions.values[decisions.free]), _SMALLEST * ranges, ranges)
    own[decisions.shifts] = 1 / np.abs(transcription.choices.motion.growth(transcription.mesh)).max(axis=0)
    own[decisions.lifts] = limits[transcription.constraint_of < 0]
    return Units(own, limits, cost_size / max(decisions.count, 1))


def state_units(
    transcription: Transcription, sizes: Sizes, cost_size: float, multipliers: np.ndarray | None
) -> np.ndarray:
    """By unknown. An error in a state costs its costate, so a small seed that will grow is measured finely."""
    local = np.abs(transcription.z[transcription.x]).max(axis=1, keepdims=True)
    largest = np.where(local.any(axis=0), local.max(axis=0), sizes.states)
    # A guess may leave a state all but empty that the answer fills.
    own = np.maximum(largest, sizes.states)
    if multipliers is not None:
        costates = np.abs(multipliers[transcription.x[:, :1]])
        own = np.clip(cost_size / costates, np.maximum(local, np.finfo(float).eps * largest), own)
    return np.broadcast_to(own, transcription.x.shape).ravel()


class Scaled:
    """`basis` @ z are the transcription's own unknowns, and `row_units` times the rows are its own rows."""

    def __init__(self, decisions: Decisions, units: Units, states: np.ndarray) -> None:
        self.decisions = decisions
        self.transcription = decisions.transcription
        self.units = units
        self.row_units = np.concatenate([states, units.limits, [units.objective]])
        self.state_units = SOLVING.state_unit * states
        blocks = [sparse.diags_array(self.state_units), decisions.basis * units.decisions]
        self.basis = sparse.block_diag(blocks, format="csr")
        self.nlp = self.transcription.nlp.transformed(sparse.diags_array(1 / self.row_units, format="csr"), self.basis)

    @property
    def guess(self) -> np.ndarray:
        states = self.transcription.z[: self.nlp.states] / self.state_units
        return np.append(states, self.decisions.values / self.units.decisions)


class Joined:
    """A large program without the states that only repeat the end of the interval before, or their equations.

    Those are `repeated`, and `basis` @ z are all the program's unknowns.
    """

    def __init__(self, program: Scaled) -> None:
        transcription = program.transcription
        height, width = program.nlp.shape
        # With few states there is little to save, and with delays the copies keep the factors sparse.
        worthwhile = transcription.x.shape[2] > SOLVING.many_states and not transcription.definition.delayed_inputs
        continuing = transcription.continuing[: None if worthwhile else 0]
        self.repeated = transcription.x[continuing, 0].ravel()
        sources = transcription.x[continuing - 1, -1].ravel()
        kept = np.delete(np.arange(width), self.repeated)
        entries = Entries()
        entries.add(kept, np.arange(len(kept)))
        ratios = program.state_units[sources] / program.state_units[self.repeated]
        entries.add(self.repeated, np.searchsorted(kept, sources), ratios)
        self.basis = entries.matrix(width, len(kept))
        self._rows = np.delete(np.arange(height), self.repeated)
        self._program = program
        nlp = program.nlp.transformed(sparse.eye_array(height, format="csr")[self._rows], self.basis)
        self.nlp = replace(nlp, states=nlp.states - len(self.repeated))

    def multipliers(self, z: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Of all the program's rows at its unknowns `z`, from those of our own."""
        nlp = self._program.nlp
        multipliers = np.zeros(nlp.shape[0])
        multipliers[self._rows] = own
        multipliers[self.repeated] = nlp.gradient(z, multipliers).by_unknown[self.repeated] / SOLVING.state_unit
        return multipliers
