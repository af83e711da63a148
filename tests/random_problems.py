"""Seeded random problems, and the checks that every answer to one must pass.

SciPy replays each answer beside constant policies and small changes of it. benchmarks/random_counts.py counts many.
"""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from random_models import FAMILIES, Dice, Family
from scipy.integrate import ODEintWarning, odeint

import epiocp as ep

SOUND = ("optimal", "infeasible")
_TOL = 1e-6  # the default of `solve`
_BREACH = 1e-4  # of a limit: the most by which an answer may pass it
_LEVELS = np.array([0, 1e-6, 1e-3, 1e-2, *np.linspace(0.1, 1, 10)])  # of the constant policies
_CHANGES = 32
_READINGS = 20_000  # of the burden, to find its peak


class Decision(NamedTuple):
    kind: str  # "control", "held" or "free"
    bound: str  # "bound", "constraint", "open" or "generous"
    upper: float | None
    power: int


@dataclass(frozen=True)
class Drawn:
    """The running cost is the burden, plus `price` times each lever's share of its top, to its power.

    `limit` is "cap" (on the burden), "target" (on its last value), "budget" (on the first lever) or None.
    """

    name: str
    family: Family
    decisions: list
    hold: float
    price: float = 0.0
    limit: str | None = None
    level: float = np.inf

    @property
    def tops(self):
        return np.array([lever.top for lever in self.family.levers.values()])

    def equations(self, t, x, u):
        rates, burden = self.family.equations(t, *x, *u)
        parts = zip(u, self.family.levers.values(), self.decisions, strict=True)
        return rates, burden, burden + self.price * sum((v / lever.top) ** how.power for v, lever, how in parts)

    def __str__(self):
        levers = [f"{how.kind} ({how.bound}, power {how.power})" for how in self.decisions]
        return ", ".join([self.name, *levers, f"T = {self.family.final_time:.3g}", self.limit or "no limit"])


class Replay(NamedTuple):
    """Each is by policy."""

    cost: np.ndarray
    cap: np.ndarray
    target: np.ndarray
    budget: np.ndarray

    def load(self, drawn):
        return getattr(self, drawn.limit) / drawn.level if drawn.limit else 0 * self.cost


def replay(drawn, edges, policies):
    """Several policies as one system. On piece k, `policies(k)` maps the time since its start to (levers, policies)."""
    family, count = drawn.family, policies(0)(0.0).shape[1]
    start = np.array([*family.initial.values(), 0, 0], dtype=float)
    y, peak, width = np.tile(start, count), np.zeros(count), len(start)

    def rhs(elapsed, y, left, policy):
        u = policy(elapsed)
        rates, _, cost = drawn.equations(left + elapsed, y.reshape(count, width).T[:-2], u)
        return np.array([*rates, cost, u[0]]).T.ravel()

    for k, (left, right) in enumerate(pairwise(edges)):
        policy, times = policies(k), np.linspace(0, right - left, 3 + int(_READINGS * (right - left) / edges[-1]))
        # Accuracy is relative, for an infection may return. Only a state that is all but empty has a floor.
        atol = np.where(y > 0, 1e-20 * y, 1e-25 * start.max()).clip(min=1e-290)
        atol.reshape(count, width)[:, -2:] = 1e-14 * edges[-1] * np.array([drawn.price or start.max(), drawn.tops[0]])
        options = {"rtol": 1e-10, "ml": width - 1, "mu": width - 1, "mxstep": 20_000, "tcrit": times[-1:]}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                path = odeint(rhs, y, times, (left, policy), atol=atol, tfirst=True, **options)
            except ODEintWarning:  # a control has begun to seed a state within the piece
                path = odeint(rhs, y, times, (left, policy), atol=atol + 1e-22 * start.max(), tfirst=True, **options)
        y, states = path[-1], path.reshape(len(times), count, width).transpose(2, 0, 1)
        burden = drawn.equations(left + times[:, None], states[:-2], policy(0.0))[1]
        peak = np.maximum(peak, burden.max(axis=0))
    return Replay(states[-2, -1], peak, burden[-1], states[-1, -1])


def _constants(drawn):
    levels = np.outer(drawn.tops, _LEVELS)
    return replay(drawn, np.linspace(0, drawn.family.final_time, 9), lambda k: lambda t: levels)


def _decision(dice, lever):
    kind = dice.choice("control", "control", "control", "held", "held", "free")
    bound = dice.choice("bound", "bound", "constraint", *["open", "generous"] * (not lever.capped))
    upper = {"open": None, "generous": dice.choice(1e20, lever.top * dice.spread(1e3, 1e9))}.get(bound, lever.top)
    # At a linear price and with no real bound, the best control would be an impulse.
    linear = dice.chance(0.25) and (kind != "control" or upper == lever.top)
    return Decision(kind, bound, upper, 1 if linear else 2)


def draw(seed):
    """The families take turns. Prices and limits are set against what constant policies do, so that they matter."""
    dice, make = Dice(seed), FAMILIES[seed % len(FAMILIES)]
    family = make(dice)
    decisions = [_decision(dice, lever) for lever in family.levers.values()]
    drawn = Drawn(make.__name__, family, decisions, family.final_time / dice.choice(4, 7.5, 12, 26))
    constants = _constants(drawn)
    drawn = replace(drawn, price=constants.cost[0] / family.final_time * dice.spread(1e-2, 1e2))
    limit, share = dice.choice(None, None, None, None, "cap", "cap", "budget", "target"), dice.between(-0.1, 0.9)
    if limit == "budget":
        return replace(drawn, limit=limit, level=constants.budget[-1] * dice.spread(0.01, 0.5))
    if limit:  # below a share of 0 it may be out of reach
        loads = getattr(constants, limit)
        least = max(loads.min(), 1e-4 * loads[0])
        if least < 0.8 * loads[0]:
            return replace(drawn, limit=limit, level=least * (loads[0] / least) ** share)
    return drawn


def build(drawn):
    model, levers, constraints = ep.Model(drawn.name), [], {}
    states = model.compartments(**drawn.family.initial)
    for name, how in zip(drawn.family.levers, drawn.decisions, strict=True):
        upper = None if how.bound == "constraint" else how.upper
        if how.kind == "free":
            levers += model.parameters(**{name: ep.Free(0, upper)})
        else:
            levers.append(model.control(name, upper=upper, hold=drawn.hold if how.kind == "held" else None))
        if how.bound == "constraint":
            constraints[f"most {name}"] = levers[-1] <= how.upper
    rates, burden, cost = drawn.equations(model.t, states, levers)
    model.equations(**dict(zip(drawn.family.initial, rates, strict=True)))
    if drawn.limit:
        limited = (ep.total(levers[0]) if drawn.limit == "budget" else burden) <= drawn.level
        constraints[drawn.limit] = ep.at_end(limited) if drawn.limit == "target" else limited
    return ep.Problem(model, running_cost=cost, final_time=drawn.family.final_time, constraints=constraints)


def _changes(drawn, dice, edges):
    """(lever, start, end, share, towards): between two times, a lever goes a share of the way to 0 or to its top."""
    end = drawn.family.final_time
    for _ in range(_CHANGES):
        j = dice.choice(*range(len(drawn.decisions)))
        kind, length = drawn.decisions[j].kind, end * dice.spread(2e-3, 1)
        anchor = dice.choice(dice.choice(*edges), dice.between(0, end))  # a switch is likely to be on an edge
        left, right = dice.choice((anchor, anchor + length), (anchor - length, anchor))
        if kind != "control":
            period = drawn.hold if kind == "held" else end
            left, right = period * np.floor(left / period), period * np.ceil(right / period)
        yield j, max(left, 0), min(right, end), dice.spread(1e-4, 0.05), dice.choice(0, drawn.tops[j])


def with_small_changes(drawn, solution, seed):
    """The replay of the answer, first, and of small random changes of it."""
    levers, pieces, end = list(drawn.family.levers), solution._data.controls, drawn.family.final_time
    lever, left, right, share, towards = map(
        np.array, zip(*_changes(drawn, Dice([seed, 1]), pieces.edges), strict=True)
    )
    edges = np.unique(np.concatenate([pieces.edges, pieces.kinks(), left, right]))
    edges = np.append(edges[:-1][np.diff(edges) > 1e-11 * end], end)
    nodes, changed = chebyshev.chebpts1(13), lever == np.arange(len(levers))[:, None]
    policy, free = solution.policy, solution.values
    uppers = np.array([how.upper or np.inf for how in drawn.decisions])

    def policies(k):
        middle, half = (edges[k] + edges[k + 1]) / 2, (edges[k + 1] - edges[k]) / 2
        # Unclipped, a control is a polynomial here, which is quicker to evaluate than the policy itself.
        raw = dict(zip(policy, pieces(middle + half * nodes, clip=False).T, strict=True))
        values = np.transpose([raw[name] if name in raw else np.full(13, free[name]) for name in levers])
        series, orders = chebyshev.chebfit(nodes, values - values[6], 12), np.arange(13)
        shares = np.pad(changed * share * ((left < middle) & (middle < right)), ((0, 0), (1, 0)))
        kept, added = 1 - shares, shares * np.append(0, towards)

        def at(elapsed):
            u = values[6] + np.cos(orders * np.arccos(min(max(elapsed / half - 1, -1), 1))) @ series
            return np.minimum(np.maximum(u, 0), uppers)[:, None] * kept + added

        return at

    return replay(drawn, edges, policies)


def _keeps_its_form(drawn, solution):
    """Whether each lever keeps its bounds, and a held one its level through each period."""
    times = (np.arange(2000) + 0.5) / 2000 * drawn.family.final_time
    for name, how in zip(drawn.family.levers, drawn.decisions, strict=True):
        u = np.full(len(times), solution.values[name]) if how.kind == "free" else solution.policy[name](times)
        moves = how.kind == "held" and np.diff(u)[np.diff(times // drawn.hold) == 0].any()
        if moves or u.min() < 0 or u.max() > (how.upper or np.inf) * (1 + _BREACH * (how.bound == "constraint")):
            return False
    return True


def outcome(seed, time_limit=None):
    """What became of a problem, which is one of `SOUND` if all is well, and the particulars."""
    drawn = draw(seed)
    constants = _constants(drawn)
    rival = constants.cost[constants.load(drawn) <= 1 - _TOL].min(initial=np.inf)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ep.AccuracyWarning)
            solution = build(drawn).solve(time_limit=time_limit)
    except ep.InfeasibleError as error:
        return "wrongly infeasible" if rival < np.inf else "infeasible", str(error)
    except ep.EpiocpError as error:
        return "out of time" if "time limit" in str(error) else "failed", str(error)
    if solution.status != "optimal":
        return solution.status, solution.stats["message"]
    if not _keeps_its_form(drawn, solution):
        return "outside its bounds or holds", ""
    replays = with_small_changes(drawn, solution, seed)
    cost, loads = replays.cost[0], replays.load(drawn)
    if abs(cost / solution.cost - 1) > _TOL or loads[0] > 1 + _BREACH:
        return "contradicted by a replay", f"{solution.cost:.9g} replays as {cost:.9g}, at {loads[0]:.6f} of its limit"
    nearby = replays.cost[loads <= 1 - _TOL].min(initial=np.inf)
    for name, other in (("a small change", nearby), ("a constant", rival)):
        if other < cost * (1 - 2 * _TOL):
            return f"beaten by {name}", f"{cost:.9g} against {other:.9g}"
    return "optimal", f"{cost:.9g}"


def verdict(seed):
    return outcome(seed)[0]
