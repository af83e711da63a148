"""Random textbook models, each of which can be written in several equivalent ways.

Their R0 comes from a closed form of the disease-free state and from NumPy, with no use of the package.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

import epiocp as ep


@dataclass
class Textbook:
    compartments: list
    infected: list
    values: dict
    births: str  # "none", "constant", "replacing", "balanced" or "logistic"
    incidence: str  # "mass action", "frequency" or "saturated"
    size: float  # of the population without infection

    def transfers(self, p):
        """(source, target, rate per head). None is the outside."""
        stages = [name for name in self.compartments if name.startswith("E")]
        moves = [(stage, following, p["sigma"]) for stage, following in pairwise(stages)]
        if stages and "A" in self.compartments:
            moves += [(stages[-1], "I", p["q"] * p["sigma"]), (stages[-1], "A", (1 - p["q"]) * p["sigma"])]
        elif stages:
            moves.append((stages[-1], "I", p["sigma"]))
        recovered = "R" if "R" in self.compartments else "S"
        moves += [(name, recovered, p["gamma"]) for name in "IA" if name in self.compartments]
        optional = [("S", "V", "v"), ("V", "S", "omega"), ("R", "S", "w"), ("R", "I", "relapse"), ("I", None, "delta")]
        moves += [(source, target, p[rate]) for source, target, rate in optional if rate in p]
        if self.births != "none":
            moves += [(name, None, p["mu"]) for name in self.compartments]
        return moves

    def infections(self, p, x, N, infectious):
        """(source, target, rate), where `infectious` is what each susceptible meets."""
        force = p["beta"] * infectious / (N if self.incidence == "frequency" else self.size)
        if self.incidence == "saturated":
            force = force / (1 + 20 * infectious / self.size)
        first = next(name for name in self.compartments if name[0] in "EI")
        moves = [("S", first, force * x["S"])]
        weaker = [("V", "leak"), ("R", "again")]
        return moves + [(source, first, p[share] * force * x[source]) for source, share in weaker if share in p]

    def infectious(self, p, x):
        return x["I"] + p["kappa"] * x["A"] if "A" in x else x["I"]

    def newborn(self, p, N):
        if self.births == "none":
            return []
        total = {
            "constant": lambda: p["Lambda"],
            "replacing": lambda: p["mu"] * N,
            "balanced": lambda: p["b"] * N,
            "logistic": lambda: p["b"] * N * (1 - N / p["K"]),
        }[self.births]()
        if "cover" in p:
            return [(None, "S", (1 - p["cover"]) * total), (None, "V", p["cover"] * total)]
        return [(None, "S", total)]

    def flows(self, p, x, N, infectious):
        transfers = [(source, target, rate * x[source]) for source, target, rate in self.transfers(p)]
        return self.newborn(p, N) + self.infections(p, x, N, infectious) + transfers

    def rates(self, p, x, N, infectious):
        rates = dict.fromkeys(self.compartments, 0)
        for source, target, rate in self.flows(p, x, N, infectious):
            if source:
                rates[source] = rates[source] - rate
            if target:
                rates[target] = rates[target] + rate
        return rates

    @property
    def has_constant_total(self):
        return "delta" not in self.values

    def disease_free(self):
        p = self.values
        x = dict.fromkeys(self.compartments, 0.0)
        if "V" in x:
            mu = p.get("mu", 0)
            x["V"] = self.size * (p.get("v", 0) + p.get("cover", 0) * mu) / (p.get("v", 0) + p.get("omega", 0) + mu)
        return x | {"S": self.size - x.get("V", 0)}

    def leading_eigenvalue(self, divisor=1.0):
        """Of the infected at the disease-free state, with transmission divided by `divisor`. By complex steps."""
        p = self.values | {"beta": self.values["beta"] / divisor}
        columns = []
        for name in self.infected:
            x = self.disease_free() | {name: 1e-30j}
            rates = self.rates(p, x, sum(x.values()), self.infectious(p, x))
            columns.append([np.imag(rates[other]) / 1e-30 for other in self.infected])
        return np.linalg.eigvals(columns).real.max()

    def r0(self):
        """By its definition: the divisor of transmission at which the leading eigenvalue is 0."""
        return np.exp(brentq(lambda logarithm: self.leading_eigenvalue(np.exp(logarithm)), -20, 20, xtol=1e-14))


def draw(seed):
    random = np.random.default_rng(seed)

    def chance(probability):
        return random.uniform() < probability

    def rate(low, high):
        return float(10 ** random.uniform(low, high))

    size = float(random.choice([1, 1000, 6e7]))
    births = str(random.choice(["none", "constant", "replacing", "balanced", "logistic"]))
    values = {"beta": rate(-1, 0), "gamma": rate(-1.2, -0.5)}
    if births != "none":
        values["mu"] = rate(-4.5, -2)
    if births == "constant":
        values["Lambda"] = values["mu"] * size
    if births == "balanced":
        values["b"] = values["mu"]
    if births == "logistic":
        values |= {"b": 2 * values["mu"], "K": 2 * size}
    if chance(0.3):
        values["delta"] = rate(-3, -2)

    compartments = ["S"]
    if chance(0.6):
        compartments.append("V")
        if chance(0.8):
            values["v"] = float(random.choice([0, rate(-3, -1)]))
        # In a closed population, a vaccine that never wanes leaves the disease-free state open.
        if births == "none" or chance(0.6):
            values["omega"] = rate(-3, -2)
        if chance(0.7):
            values["leak"] = random.uniform(0.05, 0.7)
        if births != "none" and chance(0.3):
            values["cover"] = random.uniform(0.1, 0.9)
    infected = [f"E{stage}" for stage in range(random.integers(3))] + ["I"]
    if len(infected) > 1:
        values["sigma"] = rate(-1, 0)
        if chance(0.4):
            infected.append("A")
            values |= {"q": random.uniform(0.2, 0.8), "kappa": random.uniform(0.2, 0.8)}
    compartments += infected
    if chance(0.8):
        compartments.append("R")
        if chance(0.4):
            values["w"] = rate(-3, -2)
        if (births != "none" or "w" in values) and chance(0.3):
            values["relapse"] = rate(-3, -2)
            infected = [*infected, "R"]
        elif chance(0.3):
            values["again"] = random.uniform(0.1, 0.9)
    incidence = str(random.choice(["mass action", "frequency", "saturated"]))
    return Textbook(compartments, infected, values, births, incidence, size)


def write(book, random, by_flows=False, eliminated=None, total=None, groups=None, literal=False, season=None):
    """From a random initial state, with the compartments declared in a random order.

    `eliminated` is written as the total less the others. `total` makes N a state: its rate is the "sum" of the others',
    or its "own" births less deaths. `groups` is a number of equal groups that mix at random.
    `season` is the amplitude of a yearly wave in transmission.
    """
    model = ep.Model()
    shape = (groups,) if groups else ()
    weights = random.dirichlet(np.ones(len(book.compartments)), shape) * (
        random.uniform(size=len(book.compartments)) < 0.7
    )
    weights[..., random.integers(len(book.compartments))] += 0.1
    if eliminated == "R" and book.births == "none" and "w" not in book.values:
        weights[book.compartments.index("R")] = 0  # nothing that is left of the model would say that they are there
        weights[0] += 0.1
    levels = book.size * weights / weights.sum(axis=-1, keepdims=True)
    initial = {name: levels[..., k].tolist() for k, name in enumerate(book.compartments)}
    kept = [str(name) for name in random.permutation(book.compartments) if name != eliminated]
    x = dict(zip(kept, model.compartments(**{name: initial[name] for name in kept}), strict=True))
    p = book.values if literal else dict(zip(book.values, model.parameters(**book.values), strict=True))

    if season is not None:
        p = p | {"beta": p["beta"] * (1 + season * np.cos(2 * np.pi * model.t / 365))}

    N = sum(x.values())
    others = N
    if total:
        (N,) = model.compartments(N=np.full(shape, book.size).tolist())
    elif eliminated:
        N = book.size
    if eliminated:
        x[eliminated] = N - others
    infectious = book.infectious(p, x)
    if groups:
        infectious = random.dirichlet(np.ones(groups), groups) @ infectious

    infected = [name for name in book.infected if name != eliminated]
    if by_flows:
        for source, target, rate in book.flows(p, x, N, infectious):
            model.flow(source, target, rate)
        model.infected(*infected)
    else:
        rates = book.rates(p, x, N, infectious)
        model.equations(**{name: rates[name] for name in kept})
        infections = book.infections(p, x, N, infectious)
        first = infections[0][1]
        model.infected(*infected, new_infections={first: sum(rate for *_, rate in infections)})
    if total == "sum":
        model.equations(N=sum(book.rates(p, x, N, infectious).values()))
    if total == "own":
        born = sum(rate for *_, rate in book.newborn(p, N))
        model.equations(N=born - p.get("mu", 0) * N - p.get("delta", 0) * x["I"])
    return model


def ways(book):
    """The arguments of `write` for each way, by name."""
    ways = {
        "flows": {"by_flows": True},
        "equations": {},
        "numbers": {"literal": True},
        "total, summed": {"total": "sum"},
        "total, its own": {"total": "own"},
        "total, flows": {"total": "own", "by_flows": True},
        "total, without S": {"total": "own", "eliminated": "S"},
        "groups, flows": {"groups": 3, "by_flows": True},
        "groups, equations": {"groups": 2},
    }
    if book.has_constant_total:
        first_infected = book.infected[0]  # it receives the new infections, which must be declared for it
        ways |= {f"without {name}": {"eliminated": name} for name in book.compartments if name != first_infected}
        ways["groups, without S"] = {"groups": 2, "eliminated": "S"}
    return ways
