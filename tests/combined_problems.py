"""Seeded problems of one outbreak, each with three or four features that a solver might handle only one at a time."""

import numpy as np
import pandas as pd

import epiocp as ep

FEATURES = (
    "hold", "gradual", "cap", "budget", "supply", "deadline", "target", "pulses", "free end", "investment",
    "free date", "peak", "maximum", "delay", "groups", "seasons", "reports", "linear", "concave", "capacity",
)  # fmt: skip
# epiocp refuses the first three, and the others would set one thing twice.
_CLASHES = (
    {"delay", "free end"},
    {"delay", "free date"},
    {"gradual", "free date"},
    {"linear", "concave"},
    {"target", "free end"},
)
_PRICES = {
    "linear": lambda share: share,
    "concave": lambda share: share * (4 - share) / 3,
    "quadratic": lambda share: share**2,
}


def features(seed):
    """Each feature leads in turn, so that a short run of seeds meets them all."""
    random = np.random.default_rng([seed, 0])
    while True:
        others = random.choice(FEATURES, random.integers(2, 4), replace=False)
        chosen = {FEATURES[seed % len(FEATURES)], *others.tolist()}
        if not any(clash <= chosen for clash in _CLASHES):
            return chosen


def _controls(model, chosen, random, groups):
    """Distancing, vaccination and treatment, or 0 for one that is not on offer; and each as a share of its bound."""
    tops = {"u": random.uniform(0.5, 0.8), "v": random.uniform(0.01, 0.04), "w": random.uniform(0.1, 0.3)}
    offered = set(random.choice(["u", "v", "uv", "uw"]))
    offered |= {"v"} if "supply" in chosen else set()
    offered |= {"w"} if "capacity" in chosen else set()
    hold = float(random.choice([7, 14])) if "hold" in chosen else None
    pace = random.uniform(0.1, 0.3) / (1 if hold else 7)
    controls, shares = dict.fromkeys(tops, 0), []
    for name in sorted(offered):
        change = pace * tops[name] if "gradual" in chosen else None
        size = groups if name == "v" else None
        controls[name] = model.control(name, upper=tops[name], hold=hold, max_change=change, size=size)
        shares += list(np.ravel(controls[name] / tops[name]))
    if "delay" in chosen:
        late = min(offered)
        controls[late] = model.delayed(controls[late], float(random.choice([4, 10])))
    return controls, shares, {name: tops[name] for name in offered}


def _contacts(model, chosen, random, days):
    """The factor by which time, and what is chosen once, change transmission."""
    factor = 1
    if "seasons" in chosen:
        factor *= 1 + 0.3 * np.cos(2 * np.pi * model.t / 365 + random.uniform(0, 6))
    if "reports" in chosen:
        dates = np.arange(0, 2 * days, 30)
        factor *= model.series(pd.Series(random.uniform(0.75, 1.25, len(dates)), dates))
    if "investment" in chosen:
        factor *= 1 - model.parameters(masks=ep.Free(0, 0.4))[0]
    if "free date" in chosen:
        (closed,) = model.parameters(closed=ep.Free(0, 0.7 * days))
        factor *= model.piecewise({-1: 1, closed: 0.6, closed + 21: 1})
    return factor


def _outbreak(chosen, random, days):
    model, groups = ep.Model(", ".join(sorted(chosen))), 3 if "groups" in chosen else 1
    people = float(random.choice([1, 1e4, 5e7])) * random.dirichlet(np.full(groups, 5))
    seed, gamma = 10 ** random.uniform(-4, -2.3), random.uniform(0.1, 0.25)
    S, I, R = model.compartments(S=(1 - seed) * people, I=seed * people, R=0 * people)
    controls, shares, tops = _controls(model, chosen, random, groups)
    mixing = random.uniform(0.2, 1, (groups, groups)) + np.eye(groups)
    mixing *= gamma * random.uniform(1.6, 3) / np.abs(np.linalg.eigvals(mixing)).max()
    infection = (1 - controls["u"]) * _contacts(model, chosen, random, days) * S * (mixing @ (I / people))
    if random.random() < 0.5:
        (E,) = model.compartments(E=0 * people)
        model.flow(S, E, infection)
        model.flow(E, I, random.uniform(0.2, 0.5) * E)
    else:
        model.flow(S, I, infection)
    treated = np.minimum(I, random.uniform(0.005, 0.04) * people) if "capacity" in chosen else I
    model.flow(I, R, gamma * I + controls["w"] * treated)
    model.flow(S, R, controls["v"] * S)
    model.flow(R, S, R * random.choice([0, 0, 1 / 120]))
    if "pulses" in chosen:
        model.impulse({"I": I + seed * people}, every=30)
    return model, shares, tops


def build(seed):
    """Prices are set by what doing nothing costs, and limits by what a firm constant policy achieves."""
    chosen, random = features(seed), np.random.default_rng([seed, 1])
    days = float(random.choice([90, 120, 180]))
    model, shares, tops = _outbreak(chosen, random, days)
    sick, effort = model["I"].sum(), sum(shares) / len(shares)
    fixed = {name: value for name, value in {"masks": 0, "closed": 0.3 * days}.items() if name in model}
    trial = ep.Problem(model.with_values(**fixed), running_cost=sick, final_time=days)
    idle, firm = trial.simulate(), trial.simulate(**{name: 0.7 * top for name, top in tops.items()})

    price = _PRICES[next((name for name in _PRICES if name in chosen), "quadratic")]
    running = sick + idle.cost / days * 10 ** random.uniform(-0.6, 0.6) * sum(map(price, shares)) / len(shares)
    terminal = 0
    if "investment" in chosen:
        terminal += 3 * idle.cost * model["masks"] ** 2
    if "peak" in chosen:
        terminal += 2 * idle.cost / idle.peak(sick) * ep.peak(sick)
    if "free end" in chosen:
        terminal += 0.3 * idle.cost * (model.t / days) ** 2

    def allowed_on(day):
        return 1.5 * min(run.evaluate(sick, [day]).item() for run in (idle, firm))

    limits = {}
    if "cap" in chosen:
        limits["cap"] = sick <= 1.05 * idle.peak(sick) ** 0.4 * firm.peak(sick) ** 0.6
    if "budget" in chosen:
        limits["budget"] = ep.total(effort) <= random.uniform(0.2, 0.6) * days
    if "supply" in chosen:
        doses = (model["v"] * model["S"]).sum()
        limits["supply"] = doses <= random.uniform(0.4, 1) * firm.peak(doses)
    if "deadline" in chosen:
        limits["deadline"] = ep.at(days / 4, sick <= allowed_on(days / 4))
    if chosen & {"target", "free end"}:
        limits["target"] = ep.at_end(sick <= allowed_on(days))
    sign = -1 if "maximum" in chosen else 1
    return ep.Problem(
        model,
        running_cost=sign * running,
        terminal_cost=sign * terminal,
        constraints=limits,
        final_time=ep.Free(0.3 * days, 1.5 * days) if "free end" in chosen else days,
        maximize=sign < 0,
    )
