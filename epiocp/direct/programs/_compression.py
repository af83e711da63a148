"""The limits of the reduced program, compressed so that Newton's method can follow them.

An epidemic passes a limit by a factor that is exponential in the decisions, and each step would take off only one
e-fold. So IPOPT is given, in place of each limit c,

    φ(c) = asinh((c − c₀) / b) + asinh(c₀ / b).

That has the same sign, and is a logarithm beyond a distance b from c₀. Most limits have c₀ = 0 and b = 1. A target for
compartments is approached from below in the same way, so its c₀ is where they are empty and its b is small. A limit
that contains a free value, such as a slack, is linear in that, so its b spans what that value can move it by.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint
from ...modeling._graph import symbols, walk
from .._settings import SOLVING
from ._scaled import Scaled


class Compression(NamedTuple):
    """By limit."""

    centres: np.ndarray
    widths: np.ndarray

    def __call__(self, limits: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsinh((limits - self.centres) / self.widths) + np.arcsinh(self.centres / self.widths))

    def slopes(self, limits: np.ndarray) -> np.ndarray:
        return np.asarray(1 / np.hypot(self.widths, limits - self.centres))

    def bends(self, limits: np.ndarray) -> np.ndarray:
        return np.asarray((self.centres - limits) * self.slopes(limits) ** 3)


def _target(definition: Definition, constraint: Constraint, p: np.ndarray) -> float:
    """The most that a constraint allows of some compartments at one time, or 0 if it is of another kind."""
    compartments = set(np.array(definition.states)[definition.nonnegative])
    if constraint.kind not in ("at", "end") or constraint.sense == ">=":
        return 0.0
    if any(node.op not in ("add", "symbol") for node in walk([constraint.left])):
        return 0.0
    if any(symbol.name not in compartments for symbol in symbols([constraint.left])):
        return 0.0
    if any(symbol.kind != "parameter" or symbol.name in definition.free for symbol in symbols([constraint.right])):
        return 0.0
    return max(float(evaluate([constraint.right], definition.values(p))[0]), 0.0)


def _free_spans(program: Scaled) -> np.ndarray:
    """By limit, the most that a unit of one free value moves it by directly."""
    nlp = program.nlp
    spans = np.zeros(nlp.shape[0])
    if len(program.decisions.free):
        direct = nlp.jacobian_matrix(program.guess)[:, nlp.states + program.decisions.free]
        spans = np.fmax.reduce(np.abs(direct.toarray()), axis=1, initial=0)
    return spans[nlp.states : -1]


def compression(program: Scaled) -> Compression:
    transcription = program.transcription
    definition = transcription.definition
    levels = [_target(definition, constraint, transcription.guess.p) for constraint in definition.constraints.values()]
    targets = np.append(levels, 0.0)[transcription.constraint_of] / program.units.limits
    return Compression(-targets, np.where(targets > 0, SOLVING.deepest * targets, _free_spans(program).clip(min=1)))
