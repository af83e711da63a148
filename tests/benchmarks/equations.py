"""The catalogue's problems as the peers state them, and the help that a tuned peer gets for nothing.

Nothing here imports epiocp, since yapss runs in an environment without it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Spec:
    rates: Callable  # (x, u, contact) -> (right-hand sides, running cost)
    initial: tuple
    upper: tuple  # of the controls, whose lower bounds are 0
    breaks: tuple  # the phases' ends; with a free final time the last one is its guess
    contact: Callable  # (phase, t, exp) -> the contact rate
    jump: tuple | None = None  # multiplies the state between phases
    free: tuple | None = None  # the final time's bounds; T² is then added to the cost
    eradicate: tuple = ()  # states that must end with a sum of at most 1


def seiqrs(x, u, beta):
    S, E, I, Q, R = x
    alpha1, alpha2, mu, q = u
    b, delta, a, m, theta = 0.1, 0.1, 1 / 5.2, 0.05, 0.1
    incidence = beta * S * I
    return [
        b - incidence - (alpha1 + b) * S + delta * R,
        incidence - (alpha2 + (a + b)) * E,
        a * E - (mu + q + (m + b)) * I,
        q * I - (theta + b) * Q,
        alpha1 * S + alpha2 * E + (mu + m) * I + theta * Q - (delta + b) * R,
    ], I + 5 * (alpha1**2 + alpha2**2 + mu**2 + q**2)


def seir_unreported(x, controls, gamma):
    S, E, I, I_r, I_u, R_r, _ = x
    u, v = controls
    alpha, theta, eta, beta1, beta2, N = 0.1818, 1 / 14, 1 / 14, 0.28, 0.31, 200_202
    incidence, recovery = gamma / N * (1 - u) * S * (I + I_u), (eta + v) * I_r
    return [
        -incidence,
        incidence - alpha * E,
        alpha * E - (beta1 + beta2) * I,
        beta1 * I - recovery,
        beta2 * I - theta * I_u,
        recovery,
        theta * I_u,
    ], I_r - R_r + 4 * u**2 + 5 * v**2


def seqirs(x, u, beta):
    S, E, Q, I, R = x
    u1, u2 = u
    Xi, mu, alpha, sigma, delta, r1, r2, eta, gamma = 0.001, 0.001, 1.2, 1.5, 0.1, 1.0, 1.0, 0.02, 0.15
    incidence = (alpha * E + beta * I) * S
    return [
        Xi - incidence - (u1 + u2 + mu) * S + gamma * R,
        incidence - (u1 + (sigma + mu)) * E,
        u1 * (S + E) - (delta + r1 + mu) * Q,
        sigma * E + delta * Q - (r2 + eta + mu) * I,
        u2 * S + r1 * Q + r2 * I - (gamma + mu) * R,
    ], S + E + I + u1**2 + u2**2


def seir_saturated(x, u, beta):
    S, E, I, R = x
    u1, u2 = u
    Lambda, mu, d, r, sigma, c, omega, gamma = 0.15678, 0.0662, 0.0042195, 0.834, 0.18, 0.0102, 0.7, 6
    incidence, treatment = beta * I * S, r * I / (1 + gamma * I)
    return [
        Lambda - incidence - (u1 + mu) * S + omega * u2 * E + sigma * R,
        incidence - (u2 + (mu + c)) * E,
        c * E - treatment - (mu + d) * I,
        treatment - (mu + sigma) * R + u1 * S + (1 - omega) * u2 * E,
    ], I + E + 0.05 * (u1**2 + u2**2)


def sqeiar(x, u, beta):
    S, _, E, I, A, _ = x
    U, lam = u
    kappa, alpha, eta, p, f, q, z = 0.54, 0.3, 0.3, 0.1, 0.965, 0.5, 0.02
    incidence = beta * ((1 - q) * I + A) * S
    return [
        -incidence - lam * S,
        lam * S,
        incidence - kappa * E,
        (1 - z) * eta * A - (alpha + U) * I + p * kappa * E,
        (1 - p) * kappa * E - eta * A,
        z * eta * A + (f * alpha + U) * I,
    ], I + A + E + S + 50 * (U**2 + lam**2)


def age_groups(contacts, x, v, beta):
    n = len(contacts)
    S, E, I = x[:n], x[n : 2 * n], x[2 * n : 3 * n]
    incidence = [beta * S[i] * sum(c * I[j] for j, c in enumerate(contacts[i])) for i in range(n)]
    return [
        *(-incidence[i] - v[i] * S[i] for i in range(n)),
        *(incidence[i] - 0.25 * E[i] for i in range(n)),
        *(0.25 * E[i] - 0.2 * I[i] for i in range(n)),
        *(0.2 * I[i] + v[i] * S[i] for i in range(n)),
    ], sum((i + 1) / n * I[i] + 5e7 * v[i] ** 2 for i in range(n))


def _constant(beta):
    return lambda phase, t, exp: beta


def _falling(phase, t, exp):
    return 0.19 * exp(-0.42 * (t - 14)) if phase else 0.19


def _groups(n):
    contacts = np.exp(-abs(np.arange(n)[:, None] - np.arange(n)) / 4) * (1 + 3 * np.eye(n))
    contacts /= contacts.sum(axis=1, keepdims=True)
    initial = tuple(np.repeat([999_000, 500, 500, 0], n).tolist())
    return Spec(partial(age_groups, contacts.tolist()), initial, (0.02,) * n, (0, 180), _constant(0.5e-6))


_SHARES = tuple(count / 98_878_883 for count in (96_939_425, 1_760_061, 49_124, 130_273))
_SQEIAR = Spec(sqeiar, (8000, 0, 1000, 500, 500, 0), (1, 1), (0, 35), _constant(1e-4))
SPECS = {
    "seiqrs": Spec(seiqrs, (0.7, 0.1, 0.1, 0, 0.1), (1, 1, 1, 1), (0, 14), _constant(0.3)),
    "seir_unreported": Spec(seir_unreported, (200_000, 198, 2, 2, 0, 0, 0), (0.9, 1), (0, 14, 90), _falling),
    "seqirs": Spec(seqirs, (0.9, 0.06, 0, 0.04, 0), (1, 1), (0, 12), _constant(2.4)),
    "seir_saturated": Spec(seir_saturated, _SHARES, (1, 1), (0, 30), _constant(0.011)),
    "sqeiar": _SQEIAR,
    "sqeiar_free_time": replace(_SQEIAR, free=(1, 120), eradicate=(2, 3, 4)),
    "sqeiar_impulsive": replace(_SQEIAR, breaks=tuple(range(36)), jump=(1.15, 1, 1.15, 1.15, 1.15, 1)),
    "seir_age_groups": _groups(16),
}


@dataclass(frozen=True)
class Start:
    """A guess, as each phase's (times, states) and constant controls, and the sizes to scale by."""

    phases: list
    controls: np.ndarray
    state_scale: np.ndarray
    control_scale: np.ndarray
    cost_scale: float
    costs: tuple = ()  # of each phase


@cache
def start(name, effort):
    """Simulated with each control at the share `effort` of its bound. None gives a flat guess and no scaling."""
    spec = SPECS[name]
    x, upper = np.array(spec.initial, float), np.array(spec.upper, float)
    if effort is None:
        flat = [(np.array(span, float), np.column_stack([x, x])) for span in pairwise(spec.breaks)]
        return Start(flat, 0 * upper, np.ones_like(x), np.ones_like(upper), 1.0)

    def slope(t, y, phase):
        rates, cost = spec.rates(y[:-1], effort * upper, spec.contact(phase, t, np.exp))
        return [*rates, cost]

    phases, costs, y = [], [], np.append(x, 0)
    for phase, span in enumerate(pairwise(spec.breaks)):
        times = np.linspace(*span, max(10, 200 // (len(spec.breaks) - 1)))
        path = solve_ivp(slope, span, y, t_eval=times, args=(phase,), rtol=1e-8, atol=1e-12).y
        phases.append((times, path[:-1]))
        costs.append(path[-1, -1])
        y = path[:, -1] * np.append(spec.jump or np.ones_like(x), 0)
    sizes = abs(np.hstack([states for _, states in phases])).max(axis=1)
    return Start(phases, effort * upper, sizes, upper, float(abs(sum(costs))), tuple(costs))


def intervals(spec, settings):
    """How many equal intervals each phase has: `intervals` in all by length, or that many in each phase."""
    lengths = np.diff(spec.breaks)
    if settings.get("each_phase"):
        return [settings["intervals"]] * len(lengths)
    return [max(1, round(settings["intervals"] * length / lengths.sum())) for length in lengths.tolist()]
