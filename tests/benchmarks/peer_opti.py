"""Radau collocation written by hand on casadi.Opti.

It is written for speed: one matrix of unknowns, one mapped function, one sparse differentiation matrix,
`expand`, and bounds that reach IPOPT as bounds rather than as constraints.
"""

from functools import cache

import casadi as ca
import numpy as np
from equations import intervals
from scipy.special import roots_jacobi


@cache
def radau(degree):
    """Nodes in (0, 1], the slopes there from the values at 0 and at the nodes, and quadrature weights."""
    nodes = np.append((roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1)
    points = np.append(0, nodes)
    gaps = points[:, None] - points + np.eye(degree + 1)
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    return nodes, slopes[1:].T, np.linalg.inv(slopes[1:, 1:])[-1]


def transcribe(spec, start, settings, swept=False):
    """The Opti problem, and its contact rate, which is a parameter if it is `swept`."""
    degree, counts = settings["degree"], intervals(spec, settings)
    nodes, slopes, weights = radau(degree)
    scale, n, m = start.state_scale, len(spec.initial), len(spec.upper)

    widths, contacts, guess = [], [], []
    for phase, (count, (known, states)) in enumerate(zip(counts, start.phases, strict=True)):
        width = (spec.breaks[phase + 1] - spec.breaks[phase]) / count
        times = spec.breaks[phase] + width * (np.arange(count)[:, None] + nodes).ravel()
        widths.append(np.full(times.size, width))
        contacts.append(np.broadcast_to(spec.contact(phase, times, np.exp), times.shape))
        guess.append([np.interp(times, known, row) for row in states])
    widths = np.concatenate(widths)
    size = widths.size

    x, u, contact, h = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("contact"), ca.SX.sym("h")
    rates, running = spec.rates(ca.vertsplit(x * scale), ca.vertsplit(u * start.control_scale), contact)
    point = ca.Function("point", [x, u, contact, h], [h * ca.vertcat(*rates) / scale, h * running])

    opti = ca.Opti()
    X, U = opti.variable(n, size), opti.variable(m, size)
    beta = opti.parameter() if swept else ca.DM(np.concatenate(contacts)).T
    steps, cost = ca.DM(widths).T, 0
    if spec.free:
        stretch, end = opti.variable(), spec.breaks[-1]
        opti.subject_to(opti.bounded(spec.free[0] / end, stretch, spec.free[1] / end))
        opti.set_initial(stretch, 1)
        steps, cost = stretch * steps, (end * stretch) ** 2
    F, L = point.map(size)(X, U, beta, steps)
    cost += ca.mtimes(L, np.tile(weights, sum(counts)))

    # Each interval starts from the end of the one before, after any jump.
    starts = ca.horzcat(ca.DM(spec.initial / scale), X[:, list(range(degree - 1, size - 1, degree))])
    if spec.jump:
        factors = np.ones((n, sum(counts)))
        factors[:, np.cumsum(counts)[:-1]] = np.array(spec.jump)[:, None]
        starts *= factors
    each = ca.DM.eye(sum(counts))
    opti.subject_to(ca.mtimes(starts, ca.kron(each, slopes[:1])) + ca.mtimes(X, ca.kron(each, slopes[1:])) == F)
    opti.subject_to(opti.bounded(0, ca.vec(U), np.tile(spec.upper / start.control_scale, size)))
    if settings.get("nonnegative"):
        opti.subject_to(ca.vec(X) >= 0)
    if spec.eradicate:
        opti.subject_to(sum(scale[i] * X[i, -1] for i in spec.eradicate) <= 1)
    opti.minimize(cost / _unit(start, settings))
    opti.set_initial(X, np.hstack(guess) / scale[:, None])
    opti.set_initial(U, np.tile((start.controls / start.control_scale)[:, None], size))
    options = {"expand": True, "detect_simple_bounds": True, "print_time": False, "show_eval_warnings": False}
    options |= {"no_nlp_grad": True, "calc_lam_p": False}
    opti.solver("ipopt", options, {"print_level": 0, "sb": "yes", **settings.get("ipopt", {})})
    return opti, beta


def solve(spec, start, settings):
    opti, _ = transcribe(spec, start, settings)
    try:
        return float(opti.solve().value(opti.f)) * _unit(start, settings)
    except RuntimeError:
        if "return_status" not in opti.stats():
            raise
        return float("nan")


def sweep(spec, start, settings, values):
    """The cost at each contact rate. One solver serves all, each from the last answer and its multipliers."""
    opti, beta = transcribe(spec, start, settings, swept=True)
    # As a function, the solver is called without Opti's bookkeeping at each point.
    solver = opti.to_function("solver", [beta, opti.x, opti.lam_g], [opti.f, opti.x, opti.lam_g])
    x, multipliers, costs = opti.value(opti.x, opti.initial()), 0, []
    for value in values:
        cost, x, multipliers = solver(value, x, multipliers)
        costs.append(float(cost) * _unit(start, settings))
    return costs


def _unit(start, settings):
    return start.cost_scale / settings.get("weight", 1)
