"""The limits of the reduced program, compressed so that Newton's method can follow them.

An epidemic exceeds a limit by a factor that is exponential in the decisions, and each step would take off only one
e-fold. So IPOPT is given, in place of each limit c,

    φ(c) = asinh((c − c₀) / b) + asinh(c₀ / b).

That has the same sign, and is a logarithm beyond a distance b from c₀. Most limits have c₀ = 0 and b = 1. A ceiling on
compartments at one time is approached from below in the same way, so its c₀ is where they are empty and its b is small.
A limit that contains a free value, such as a slack, is linear in that, so its b spans what that value can move it by.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Constraint
from ...modeling.expressions._graph import symbols, walk
from .._settings import SOLVING
from ._scaled import ScaledProgram


class Compression(NamedTuple):
    """φ, for every limit at once."""

    centres: np.ndarray  # c₀
    widths: np.ndarray  # b

    def __call__(self, limits: np.ndarray) -> np.ndarray:
        offsets = np.arcsinh(self.centres / self.widths)
        return np.asarray(np.arcsinh((limits - self.centres) / self.widths) + offsets)

    def slopes(self, limits: np.ndarray) -> np.ndarray:
        """The first derivatives of φ."""
        return np.asarray(1 / np.hypot(self.widths, limits - self.centres))

    def curvatures(self, limits: np.ndarray) -> np.ndarray:
        """The second derivatives of φ."""
        return np.asarray((self.centres - limits) * self.slopes(limits) ** 3)


def compression_for(program: ScaledProgram) -> Compression:
    transcription = program.transcription
    definition = transcription.definition
    p = transcription.guess.p
    by_constraint = [_compartment_ceiling(definition, constraint, p) for constraint in definition.constraints.values()]
    # The limit of a lift has the constraint -1, and so takes the 0 at the end.
    ceilings = np.append(by_constraint, 0.0)[transcription.constraint_of] / program.units.limits
    usual_widths = _free_value_slopes(program).clip(min=1)
    widths = np.where(ceilings > 0, SOLVING.logarithmic_depth * ceilings, usual_widths)
    return Compression(centres=-ceilings, widths=widths)


def _compartment_ceiling(definition: Definition, constraint: Constraint, p: np.ndarray) -> float:
    """The most that a constraint allows of a sum of compartments at one time, or 0 if it is of another kind."""
    if constraint.kind not in ("at", "end") or constraint.sense == ">=":
        return 0.0
    compartments = set(np.array(definition.states)[definition.nonnegative])
    is_sum = all(node.op in ("add", "symbol") for node in walk([constraint.left]))
    of_compartments = all(symbol.name in compartments for symbol in symbols([constraint.left]))
    on_the_right = symbols([constraint.right])
    is_fixed = all(symbol.kind == "parameter" and symbol.name not in definition.free for symbol in on_the_right)
    if not (is_sum and of_compartments and is_fixed):
        return 0.0
    (ceiling,) = evaluate([constraint.right], definition.values(p))
    return max(float(ceiling), 0.0)


def _free_value_slopes(program: ScaledProgram) -> np.ndarray:
    """By limit, the most that a unit of one free value moves it by directly."""
    free = program.decisions.free
    if not len(free):
        return np.zeros(program.limit_count)
    jacobian = program.nlp.jacobian_matrix(program.guess)
    by_free_value = jacobian[:, program.nlp.states + free].toarray()
    steepest = np.fmax.reduce(np.abs(by_free_value), axis=1, initial=0)
    return np.asarray(steepest[program.limit_rows])
