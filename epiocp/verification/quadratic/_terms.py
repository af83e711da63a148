"""The terms of the quadratic model that do not depend on its multipliers: its slopes, slacks and trust region."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...collocation._sparse import Entries
from ...sensitivity._linearisation import Linearisation
from .._expansion import Expansion
from .._settings import APPROXIMATING
from ._changes import changes_around


class ModelTerms:
    """`hessian` is that of the Lagrangian at the estimated multipliers. It only helps to size the trust region.

    limit_scales     by limit
    slacks           by limit: −min(c, 0), and 0 for an equality
    gradient         by change: g, the slope of the cost
    estimate_slopes  by change: g + Aᵀμ, that of the Lagrangian with the estimated multipliers μ
    trust_scales     by change: how far it may go at a radius of 1
    """

    def __init__(self, expansion: Expansion, linearisation: Linearisation, hessian: Any) -> None:
        transcription = expansion.transcription
        self.expansion = expansion
        self.linearisation = linearisation
        self.changes = changes_around(expansion)
        self.cost_scale = expansion.replay.scale
        self.limit_scales = transcription.limit_scales(expansion.replay.constraint_scales)
        # The model asks for no better than the policy does. What it gains by a breach is counted apart.
        self.slacks = np.where(transcription.equality, 0, (-expansion.lagrangian.limit_excess).clip(min=0))
        self.gradient = self.slopes(linearisation.adjoint(limit_multipliers=np.zeros(len(self.slacks))))
        self.estimate_slopes = self.slopes(expansion.lagrangian.multipliers)
        self.trust_scales = self._trust_scales(hessian)

    def slopes(self, multipliers: np.ndarray) -> np.ndarray:
        """By change, the slope of the Lagrangian with these multipliers of all the rows."""
        return self.linearisation.gradient(multipliers) @ self.changes.directions

    def distances_downhill(self, slopes: np.ndarray, radius: float) -> np.ndarray:
        """How far each change may go against its slope, within its bounds and the trust region."""
        return np.fmin(self.changes.distances_to_bounds(slopes), radius * self.trust_scales)

    def _trust_scales(self, hessian: Any) -> np.ndarray:
        """By change, how far it may go before it alters a state, the cost or an arc by the share that is trusted."""
        changes = self.changes
        directions = changes.directions
        state_count = self.expansion.transcription.x.size

        # The relative effects of a unit of each change. A limit is all but linear in what it contains, so it may be
        # crossed whole.
        on_each_limit = abs(self.linearisation.limits_by_decision @ directions) / self.limit_scales[:, None]
        on_each = sparse.vstack([self._effects_on_states(), APPROXIMATING.trust * on_each_limit])
        on_states_and_limits = on_each.max(axis=0).toarray()
        on_cost = np.abs(self.gradient) / self.cost_scale
        curvatures = (directions * (hessian[state_count:, state_count:] @ directions)).sum(axis=0)
        through_curvature = np.sqrt(np.abs(curvatures) / self.cost_scale)
        effects = np.max([on_states_and_limits, on_cost, changes.arc_growth, through_curvature], axis=0)

        scales = np.minimum(APPROXIMATING.trust / effects, changes.upper - changes.lower)
        return np.where(np.isinf(scales), 1, scales)

    def _effects_on_states(self) -> Any:
        """(states, changes): the integral of the size of a change's effect on a state's rate, over the state's size."""
        transcription = self.expansion.transcription
        x = transcription.x
        sizes = np.abs(transcription.z[x]).max(axis=(0, 1))
        # The equation of a start is a jump, and counts whole.
        weights = np.append(1, transcription.mesh.scheme.weights[1:])
        integrals = Entries()
        integrals.add(np.where(sizes > 0, np.arange(len(sizes)), -1), x, weights[:, None] / sizes)
        on_equations = abs(self.linearisation.equations_by_decision @ self.changes.directions)
        return integrals.matrix(len(sizes), x.size) @ on_equations
