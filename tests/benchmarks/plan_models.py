"""Plans of a health agency's size. Every value is ours, and time is in days.

A plan's `equations(xp, t, **symbols)` gives its rates by state, its running cost, and by name each limit that holds
at all times, as (load, most). `xp` has `sum`, `matmul` and `cos`, so that NumPy, epiocp and CasADi read one statement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

LATENT_DAYS, INFECTIOUS_DAYS = 4, 5


@dataclass(frozen=True)
class Plan:
    """Every control runs from 0 to its `upper`. `effort` is the share of that from which plain collocation starts."""

    initial: dict
    upper: dict
    effort: dict
    days: float
    equations: Callable
    hold: float | None = None


def _seir(infection, doses, E, I):
    onset = E / LATENT_DAYS
    return {"S": -infection - doses, "E": infection - onset, "I": onset - I / INFECTIOUS_DAYS}


def flatten():
    """The least distancing that keeps 6% or fewer infectious."""

    def equations(xp, t, S, E, I, u):
        infection, onset, recovery = 2.4 / 3.3 * (1 - u) * S * I, E / 5.1, I / 3.3
        return {"S": -infection, "E": infection - onset, "I": onset - recovery}, u, {"beds": (I, 0.06)}

    return Plan({"S": 0.9999, "E": 1e-4, "I": 0.0}, {"u": 0.8}, {"u": 0.5}, 200, equations)


def intensive_care(beds=2_000, days=728):
    """Two years of weekly distancing, with seasons and waning, under a cap on intensive care."""

    def equations(xp, t, S, E, I, H, C, R, u):
        infection = (0.5 + 0.1 * xp.cos(2 * np.pi / 365 * t)) * (1 - u) * S * I / 1e7
        onset, leaving, waning = E / 4.6, I / 5, R / 700
        admitted, discharged, worsened, released = 0.044 * leaving, 0.7 / 8 * H, 0.3 / 6 * H, C / 10
        rates = {"S": waning - infection, "E": infection - onset, "I": onset - leaving}
        rates |= {"H": admitted - discharged - worsened, "C": worsened - released}
        return rates | {"R": 0.956 * leaving + discharged + released - waning}, u, {"beds": (C, beds)}

    initial = {"S": 9_998_000.0, "E": 1e3, "I": 1e3} | dict.fromkeys("HCR", 0.0)
    return Plan(initial, {"u": 0.7}, {"u": 0.5}, days, equations, hold=7)


def _age_groups(count):
    """Ten million people by age, and their contacts, scaled to a leading eigenvalue of 1."""
    age = np.linspace(0, 1, count)
    people = 1.3 - 0.9 * age**2
    people *= 1e7 / people.sum()
    sociable = 1.4 - age
    mixing = np.exp(-4 * np.abs(np.subtract.outer(age, age))) + 3 * np.identity(count)
    contacts = sociable[:, None] * mixing * sociable * people
    return people, contacts / max(abs(np.linalg.eigvals(contacts)))


def ages(count, beds=None):
    """Share 40,000 doses a day among age groups, for the fewest deaths.

    With `beds`, the infection is faster, decisions are weekly, and distancing helps to keep a hospital cap.
    """
    people, contacts = _age_groups(count)
    contacts *= 0.5 if beds else 0.3
    fatality = 10 ** (3.5 * np.linspace(0, 1, count) - 4.5)

    def equations(xp, t, S, E, I, v, u=None):
        infection, dying = S * xp.matmul(contacts, I / people), xp.sum(fatality * I)
        cost, limits = dying / INFECTIOUS_DAYS, {"supply": (xp.sum(v * S), 40_000)}
        if beds:
            infection, cost, limits = infection * (1 - u), cost + 300 * u**2, limits | {"beds": (5 * dying, beds)}
        return _seir(infection, v * S, E, I), cost, limits

    initial = {"S": 0.998 * people, "E": people / 1000, "I": people / 1000}
    upper = {"v": np.full(count, 0.1)} | ({"u": 0.6} if beds else {})
    return Plan(initial, upper, {"v": 0.04, "u": 0.5}, 182, equations, hold=7 if beds else None)


def two_doses(count, counted=True, beta=0.28, supply=10_000, growth=350, days=182):
    """Share a growing supply each week between first and second doses by age, for the fewest deaths.

    The doses are `counted` by the day, or else are rates per head.
    """
    people, contacts = _age_groups(count)
    fatality = 10 ** (4 * np.linspace(0, 1, count) - 5)

    def equations(xp, t, S, V, W, E, I, first, second):
        force = xp.matmul(beta * contacts, I / people)
        firsts, seconds = (first, second) if counted else (first * S, second * V)
        onset = E / LATENT_DAYS
        rates = {"S": -force * S - firsts, "V": firsts - force * V / 2 - seconds, "W": seconds - force * W / 10}
        rates |= {"E": force * (S + V / 2 + W / 10) - onset, "I": onset - I / INFECTIOUS_DAYS}
        limits = {"supply": (xp.sum(firsts + seconds) - growth * t, supply)}
        if counted:
            limits |= {"unvaccinated": (people - S, people), "waiting": (people - V, people)}
        return rates, xp.sum(fatality * force * (S + V / 4 + 0.03 * W)), limits

    initial = {"S": 0.897 * people, "V": 0 * people, "W": 0 * people, "E": people / 1000, "I": people / 500}
    most = {"first": 8e4, "second": 8e4} if counted else {"first": 0.1, "second": 0.05}
    upper = {name: np.full(count, value) for name, value in most.items()}
    return Plan(initial, upper, dict.fromkeys(most, 0.002 if counted else 0.04), days, equations, hold=7)


def _ring(count, least_beta):
    """Regions on a ring: their people, their initial state, and the force of infection in each."""
    place = np.arange(count)
    people, beta = 3e5 + 2e5 * (7 * place % 10), least_beta + 0.01 * (5 * place % 11)
    infected = people / 1000 * (0.05 + 3 * place % 7 / 3)
    west, east = ((place - 1) % count).tolist(), ((place + 1) % count).tolist()

    def force(I):
        prevalence = I / people
        return beta * (0.96 * prevalence + 0.02 * (prevalence[west] + prevalence[east]))

    return people, {"S": people - 2 * infected, "E": infected, "I": infected}, force


def regions(count):
    """Share a national supply each week among regions on a ring, for the fewest infections."""
    people, initial, force = _ring(count, 0.26)

    def equations(xp, t, S, E, I, v):
        infection = force(I) * S
        return _seir(infection, v * S, E, I), xp.sum(infection), {"supply": (xp.sum(v * S), 0.004 * people.sum())}

    return Plan(initial, {"v": np.full(count, 0.02)}, {"v": 0.2}, 126, equations, hold=7)


def draws(count):
    """One course of distancing that keeps a cap under every draw of the rates, at the least mean cost."""
    quantile = (2 * np.arange(count) + 1) / (2 * count)
    beta, gamma = 0.42 + 0.16 * quantile, 0.22 + 0.06 * (7 * quantile % 1)

    def equations(xp, t, S, E, I, u):
        infection, onset = beta / 1e6 * S * I * (1 - u), E / LATENT_DAYS
        rates = {"S": -infection, "E": infection - onset, "I": onset - gamma * I}
        return rates, xp.sum(I) / count + 5e5 * u**2, {"beds": (I, 30_000)}

    each = np.ones(count)
    return Plan({"S": 998e3 * each, "E": 1e3 * each, "I": 1e3 * each}, {"u": 0.7}, {"u": 0.5}, 240, equations)


def capped(count):
    """One course of national distancing among regions on a ring, under a cap on all who are infectious."""
    people, initial, force = _ring(count, 0.36)

    def equations(xp, t, S, E, I, u):
        cost, limits = xp.sum(I) / people.sum() + u**2, {"beds": (xp.sum(I), 0.04 * people.sum())}
        return _seir((1 - u) * force(I) * S, 0, E, I), cost, limits

    return Plan(initial, {"u": 0.7}, {"u": 0.5}, 240, equations)


class Entry(NamedTuple):
    """`best` is the least cost known, good to `rtol`. `baseline` is plain collocation's (intervals, degree).

    There is none where plain collocation gives no answer of that accuracy in 200 s, or where only growth is measured.
    """

    build: Callable
    best: float | None = None
    rtol: float = 1e-5
    baseline: tuple | None = None


PLANS = {
    "flatten": Entry(flatten, 3.576707, 2e-4, (400, 3)),
    "intensive_care": Entry(intensive_care, 232.402, 6e-3, (416, 3)),
    "ages_4": Entry(partial(ages, 4), 325.88669, baseline=(91, 3)),
    "ages_9": Entry(partial(ages, 9), 387.61934, baseline=(182, 3)),
    "ages_16": Entry(partial(ages, 16), 524.98301, baseline=(91, 3)),
    "ages_16_weekly_beds": Entry(partial(ages, 16, beds=3_000), 3428.9552, baseline=(26, 4)),
    "two_doses_16": Entry(partial(two_doses, 16), 394.16638, baseline=(26, 3)),
    "two_doses_16_rates": Entry(partial(two_doses, 16, counted=False), 402.96561, 1e-4, (26, 3)),
    "regions_10": Entry(partial(regions, 10)),
    "regions_30": Entry(partial(regions, 30)),
    "regions_100": Entry(partial(regions, 100), 13_792_087.3),
    "capped_20": Entry(partial(capped, 20)),
    "capped_60": Entry(partial(capped, 60)),
    "capped_200": Entry(partial(capped, 200)),
    "draws_100": Entry(partial(draws, 100), 8_869_350.3),
}


def problem(plan):
    import epiocp as ep  # plain collocation's process must not pay for it

    model = ep.Model("plan")
    states = dict(zip(plan.initial, model.compartments(**plan.initial), strict=True))
    controls = {
        name: model.control(name, upper=upper, hold=plan.hold, size=len(upper) if np.ndim(upper) else None)
        for name, upper in plan.upper.items()
    }
    rates, cost, limits = plan.equations(np, model.t, **states, **controls)
    model.equations(**rates)
    constraints = {name: load <= most for name, (load, most) in limits.items()}
    return ep.Problem(model, running_cost=cost, constraints=constraints, final_time=plan.days)
