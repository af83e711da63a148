"""The next-generation matrix (van den Driessche and Watmough 2002) and its spectral radius."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import eig

from ..._errors import ModelError, warn
from ...modeling._functions import call
from ...modeling._graph import symbols
from ..autonomous._system import TRACE, Frozen, listed
from .disease_free._equilibrium import DiseaseFree, NoDiseaseFreeState, disease_free


def downstream(links: np.ndarray, sources: Any) -> np.ndarray:
    """`sources` and all that they lead to, where `links[k, j]` leads from j to k."""
    reached = sources.copy()
    while (more := ~reached & links[:, reached].any(axis=1)).any():
        reached |= more
    return reached


def transmitting(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The infected compartments from which an infection can still follow. The others do not count."""
    return downstream(V.T != 0, F.any(axis=0))


def radius(F: np.ndarray, V: np.ndarray) -> float:
    """The spectral radius of F V⁻¹; infinite if the infectious never cease to be so."""
    live = np.ix_(*[transmitting(F, V)] * 2)
    F = F[live]
    V = V[live]
    if not F.size:
        return 0.0
    if np.linalg.eigvals(V).real.min() <= 1e-14 * np.abs(np.diag(V)).max():
        return np.inf
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max())


def matrices(system: Frozen) -> tuple[Any, Any]:
    """F and V, as CasADi expressions."""
    fn = system.fn
    rows = system.infected.tolist()
    gains = ca.jacobian(fn.compile(system.new), fn.x)[:, rows]
    return gains, gains - ca.jacobian(fn.f[rows], fn.x)[:, rows]


def needed(system: Frozen) -> list[int]:
    """The healthy states on which F or V depends."""
    names = {symbol.name for symbol in symbols([*system.new, *(system.rates[k] for k in system.infected)])}
    return [k for k in np.flatnonzero(system.healthy).tolist() if system.states[k] in names]


class Generation:
    """F and V at the disease-free state `x`. `rest` is None where `at` leaves nothing to find."""

    def __init__(self, system: Frozen) -> None:
        self.system = system
        self._symbolic = matrices(system)
        self._matrices = system.function([item.T for item in self._symbolic])
        self.needed = needed(system)
        self.rest: DiseaseFree | None = None
        self.x = np.zeros(len(system.states))
        missing = [system.states[k] for k in self.needed if k not in system.given]
        if missing or not system.given:
            try:
                self.rest = disease_free(system)
            except NoDiseaseFreeState as error:
                raise error.followed_by(f" `at` must give {listed(missing)} too." * bool(system.given)) from None
            self.x = (self.rest.start if self.rest.drained else self.rest.x).copy()
        self._default = self.x.copy()
        self.x[list(system.given)] = list(system.given.values())
        self.F, self.V = self._at(self.x)
        self._check_smooth()
        self.r0 = radius(self.F, self.V)
        self._check()

    def _at(self, x: np.ndarray, trace: float = TRACE) -> list[np.ndarray]:
        system = self.system
        matrices = call(self._matrices, np.where(system.healthy, x, trace), system.u, system.p)
        return [np.where(np.abs(item) < 1e-100, 0.0, item) for item in matrices]

    def _check(self) -> None:
        system = self.system
        names = self.system.original.infected
        # What leaves a stage of fixed length is taken from its new infections, and matters only if it transmits.
        gains = self.F * transmitting(self.F, self.V)[:, None] if system.lags else self.F
        if (-1e-12 * np.abs(gains).max() > gains).any():
            name = names[int(gains.min(axis=1).argmin())]
            raise ModelError(f"The new infections of `{name}` are negative. Check their sign, and the values.")
        if np.isinf(self.r0):
            live = np.flatnonzero(transmitting(self.F, self.V))
            stuck = [names[k] for k in live if self.V[k, k] <= 0] or [names[k] for k in live]
            raise ModelError(
                f"R0 is infinite: even without new infections, {listed(stuck)} never empties. Give the infected "
                "a way out, such as recovery or death, and check that `new_infections` has all of transmission."
            )
        jacobian = system.linearised(np.where(system.healthy, self.x, TRACE))[2]
        jacobian[np.abs(jacobian) < 1e-100] = 0
        fed = downstream(jacobian > 0, ~system.healthy) & system.healthy
        hidden = [system.states[k] for k in np.flatnonzero(fed & (jacobian[system.infected] > 0).any(axis=0))]
        if hidden:
            raise ModelError(
                f"The infection passes through {listed(hidden)} and comes back, so R0 depends on it. "
                "Name it in model.infected(...) too."
            )

    def warn_of_state(self) -> None:
        for doubt in self.doubts():
            warn(doubt)

    def doubts(self) -> list[str]:
        """Why the state at which R0 is taken may not be the one that the user means."""
        system = self.system
        if self.rest is None:
            return []
        doubts = self._of_settling(self.rest)
        drained = [name for name in self.rest.drained if system.states.index(name) not in system.given]
        if drained:
            doubts.append(
                f"Even without infection {listed(drained)} empties for good, and at rest nobody is left there to "
                "infect. R0 is taken before that, with everybody susceptible. Choose another state with at={...}, "
                "or follow the decline with ep.effective_r."
            )
        moved = [k for k in self.needed if not np.isclose(self.x[k], self._default[k], rtol=1e-6, atol=0)]
        empty = [system.states[k] for k in self.needed if k not in system.given and self.x[k] == 0]
        if moved and empty and np.isclose(radius(*self._at(self._default)), self.r0, rtol=1e-12, atol=0):
            doubts.append(
                f"`at` changes nothing: the rates go by shares of the population, and {listed(empty)} is still 0. "
                "Say in `at` where the other people are."
            )
        return doubts

    def _of_settling(self, rest: DiseaseFree) -> list[str]:
        system = self.system
        doubts = []
        if rest.unsteady:
            doubts.append(
                f"Without infection the model does not settle: {listed(rest.unsteady)} keeps cycling about its "
                "balance, or leaves it. R0 is taken at that balance, and may not say whether the infection spreads. "
                "Simulate a few cases, or choose a state with at={...}."
            )
        if rest.rival is not None:
            rival = rest.rival.copy()
            rival[list(system.given)] = list(system.given.values())
            differing = [k for k in self.needed if not np.isclose(rival[k], self.x[k], rtol=1e-6, atol=0)][:4]
            if differing:
                used, other = (
                    ", ".join(f"{system.states[k]} = {x[k]:.6g}" for k in differing) for x in (self.x, rival)
                )
                doubts.append(
                    f"The disease-free state is in doubt. R0 is taken at {used}, where the model settles if the "
                    f"infected become susceptible; if they are taken away it settles at {other}. "
                    "Choose one with at={...}."
                )
        return doubts

    def _check_smooth(self) -> None:
        for near, far in zip((self.F, self.V), self._at(self.x, 1e-90), strict=True):
            rough = ~np.isfinite(near) | (np.abs(near) > 1.001 * np.abs(far) + 1e-50)
            if rough.any():
                name = self.system.original.infected[int(rough.any(axis=1).argmax())]
                raise ModelError(
                    f"The equation of `{name}` has no finite slope where nobody is infected, so R0 is not defined. "
                    "Look for a power below 1 of an infected compartment, or a division by zero."
                )

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of R0 by `p` and by the controls, with the disease-free state moving too."""
        system = self.system
        fn = self.system.fn
        live = np.flatnonzero(transmitting(self.F, self.V))
        F = self.F[np.ix_(live, live)]
        V = self.V[np.ix_(live, live)]
        values, lefts, rights = eig(np.linalg.solve(V, F), left=True)
        if (np.abs(values - self.r0) < 1e-7 * self.r0).sum() > 1:
            raise ModelError(
                "Several strains or separate groups share the same R0, which has no derivative at such a tie. "
                "Analyse one of them, or change a value a little."
            )
        top = int(values.real.argmax())
        left, right = np.zeros((2, len(self.F)))
        right[live] = rights[:, top].real
        left[live] = np.linalg.solve(V.T, lefts[:, top].real) / (lefts[:, top].real @ rights[:, top].real)
        form = ca.bilin(self._symbolic[0] - self.r0 * self._symbolic[1], ca.DM(left), ca.DM(right))
        values_and_controls = ca.vertcat(fn.p, fn.u)
        parts: list[Any] = [ca.gradient(form, fn.x), ca.gradient(form, values_and_controls)]
        point = (np.where(system.healthy, self.x, TRACE), system.u, system.p)
        by_state, total = (item[0] for item in call(system.function(parts), *point))
        by_state[list(system.given)] = 0
        if self.rest is not None:
            total += self._through_state(self.rest, np.where(system.healthy, by_state, 0.0), values_and_controls)
        by_value = total[: len(system.p)]
        by_control = total[len(system.p) :]
        # A control that is off at a parameter's value moves with it.
        following = ca.gradient(ca.dot(ca.DM(by_control), system.resting_controls), fn.p)
        return by_value + call(system.function([following]), *point)[0][0], by_control

    def _through_state(self, rest: DiseaseFree, by_state: np.ndarray, unknowns: Any) -> np.ndarray:
        """The implicit function theorem on the equations of rest, in adjoint form."""
        system = self.system
        fn = self.system.fn
        on_rates = np.zeros(len(by_state))
        on_start = by_state
        if not rest.drained:
            free = np.flatnonzero(system.healthy & system.active)
            matrix = system.linearised(rest.x)[2]
            matrix[rest.pivots] = rest.laws
            try:
                on_rates[free] = -np.linalg.solve(matrix[np.ix_(free, free)].T, by_state[free])
            except np.linalg.LinAlgError:
                raise ModelError("The disease-free state is not unique. Choose one with at={...}.") from None
            on_start = -on_rates[rest.pivots] @ rest.laws
            on_rates[rest.pivots] = 0
        form = ca.dot(ca.DM(on_rates), fn.f) + ca.dot(ca.DM(on_start @ rest.gather), fn.initial)
        point = np.where(system.healthy, rest.x, TRACE)
        return call(system.function([ca.gradient(form, unknowns)]), point, system.u, system.p)[0][0]
