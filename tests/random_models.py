"""Families of models with random values. Their equations are plain Python, for numbers and for symbols alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Lever(NamedTuple):
    top: float  # a strong effort
    capped: bool = False  # whether the equations lose their meaning above `top`


class Family(NamedTuple):
    """`equations` takes time, then the states and levers in order. It gives the rates, and the burden of disease."""

    initial: dict
    levers: dict
    final_time: float
    equations: Callable


class Dice:
    def __init__(self, seed):
        self._random = np.random.default_rng(seed)

    def between(self, low, high):
        return float(self._random.uniform(low, high))

    def spread(self, low, high):
        """Evenly over the decades."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def chance(self, probability):
        return self.between(0, 1) < probability

    def choice(self, *options):
        return options[self._random.integers(len(options))]


def _distancing(dice):
    """A lever, and the share of contacts that it leaves."""
    if dice.chance(0.5):
        return Lever(dice.between(0.2, 0.95), capped=True), lambda u: 1 - u
    top = dice.spread(1e-3, 1e9)  # spending, with diminishing returns
    return Lever(top), lambda u: np.exp(-u / top)


def outbreak(dice):
    """SIR or SEIR, with distancing, vaccination or treatment."""
    N, seed, gamma = dice.spread(1, 1e9), dice.spread(1e-6, 0.1), dice.spread(1 / 14, 1 / 3)
    beta, sigma = gamma * dice.spread(0.5, 15), dice.choice(None, dice.spread(1 / 7, 1 / 2))
    kind, (distancing, contacts) = dice.choice("distancing", "vaccination", "treatment"), _distancing(dice)

    def equations(t, S, I, R, *rest):
        u = rest[-1]
        infection = beta * (contacts(u) if kind == "distancing" else 1) * S * I / N
        onset = sigma * rest[0] if sigma else infection
        recovery = (gamma + u if kind == "treatment" else gamma) * I
        doses = u * S if kind == "vaccination" else 0
        return [-infection - doses, onset - recovery, recovery + doses] + [infection - onset] * bool(sigma), I

    initial = {"S": N * (1 - seed), "I": N * seed, "R": 0} | ({"E": 0} if sigma else {})
    lever = {"distancing": distancing, "vaccination": Lever(dice.spread(0.005, 0.1)), "treatment": Lever(2 * gamma)}
    return Family(initial, {"u": lever[kind]}, dice.spread(30, 300), equations)


def hosts_and_vectors(dice):
    """Ross and Macdonald's model, with nets and spraying."""
    N, density, death = dice.spread(1e3, 1e8), dice.spread(1, 50), dice.spread(1 / 20, 1 / 7)
    gamma, waning, seed = dice.spread(1 / 100, 1 / 5), dice.spread(1 / 1000, 1 / 50), dice.spread(1e-5, 0.05)
    biting = np.sqrt(dice.spread(1.2, 12) * gamma * death / density)
    (nets, exposed), season = _distancing(dice), dice.choice(0, dice.between(0.1, 0.8))

    def equations(t, S, I, R, M, V, u, spray):
        bites = biting * exposed(u) / N
        births = death * density * N * (1 + season * np.sin(2 * np.pi * t / 365))
        hosts = [waning * R - bites * V * S, bites * V * S - gamma * I, gamma * I - waning * R]
        return [*hosts, births - bites * M * I - (death + spray) * M, bites * M * I - (death + spray) * V], I

    initial = {"S": N * (1 - seed), "I": N * seed, "R": 0, "M": density * N, "V": 0}
    return Family(initial, {"u": nets, "spray": Lever(death * dice.spread(0.3, 3))}, dice.spread(90, 1000), equations)


def within_host(dice):
    """Target cells, infected cells and virus, which is cleared within hours."""
    cells, renewal, death = dice.spread(1e3, 1e9), dice.spread(0.005, 0.1), dice.spread(0.3, 2)
    burst, clearance = dice.spread(10, 1e4), dice.spread(3, 25)
    beta = dice.spread(1.5, 10) * clearance / (burst * cells)
    (drug, spared), blocks_entry = _distancing(dice), dice.chance(0.5)

    def equations(t, T, Y, V, u):
        infection = beta * (spared(u) if blocks_entry else 1) * T * V
        release = burst * death * (1 if blocks_entry else spared(u)) * Y
        return [renewal * (cells - T) - infection, infection - death * Y, release - clearance * V], V

    return Family({"T": cells, "Y": 0, "V": cells * dice.spread(1e-6, 1)}, {"u": drug}, dice.spread(15, 150), equations)


def two_strains(dice):
    """Treatment cures the first strain, and sometimes turns it into the second, which resists."""
    N, gamma, resistance = dice.spread(1, 1e8), dice.spread(1 / 30, 1 / 4), dice.spread(1e-4, 0.1)
    beta, fitness, waning = gamma * dice.spread(1.3, 5), dice.between(0.5, 1.1), dice.choice(0, gamma / 20)
    seed, (distancing, contacts) = dice.spread(1e-5, 0.02), _distancing(dice)

    def equations(t, S, I, J, R, treat, u):
        force = beta * contacts(u) * S / N
        return [
            waning * R - force * (I + fitness * J),
            (force - gamma - treat) * I,
            (fitness * force - gamma) * J + resistance * treat * I,
            gamma * (I + J) + (1 - resistance) * treat * I - waning * R,
        ], I + J

    initial = {"S": N * (1 - seed), "I": N * seed, "J": dice.choice(0, 1e-3 * N * seed), "R": 0}
    return Family(initial, {"treat": Lever(2 * gamma), "u": distancing}, dice.spread(15, 80) / gamma, equations)


def waning(dice):
    """An endemic infection with births, seasons and vaccination, over one to thirty years. Time is in years."""
    N, gamma, loss = dice.spread(1e3, 1e9), 365 / dice.spread(7, 200), dice.spread(0.05, 2)
    r0, season, imports = dice.spread(1.3, 8), dice.choice(0, dice.between(0.02, 0.2)), dice.choice(0, 1e-5)
    prevalence = (1 - 1 / r0) * loss / (gamma + loss) * dice.spread(0.2, 2)
    susceptible = min(dice.between(0.9, 1.1) / r0, 1 - prevalence)

    def equations(t, S, I, R, v):
        infection = (r0 * gamma * (1 + season * np.cos(2 * np.pi * t)) * I / N + imports) * S
        return [
            (N - S) / 70 + loss * R - infection - v * S,
            infection - (gamma + 1 / 70) * I,
            gamma * I + v * S - (loss + 1 / 70) * R,
        ], I

    initial = {"S": N * susceptible, "I": N * prevalence, "R": N * max(1 - susceptible - prevalence, 0)}
    return Family(initial, {"v": Lever(loss * r0 * dice.spread(0.2, 2))}, dice.spread(1, 30), equations)


def released_enemy(dice):
    """A pest, and an enemy that is absent until it is released, and then multiplies."""
    K, growth, death = dice.spread(1e2, 1e10), dice.spread(0.05, 0.5), dice.spread(0.05, 0.3)
    attack, offspring = growth / K * dice.spread(1, 100), dice.spread(1.5, 8) * death / K

    def equations(t, B, P, u):
        return [(growth * (1 - B / K) - attack * P) * B, (offspring * B - death) * P + u], B

    lever = Lever(death * growth / attack * dice.spread(0.01, 3))
    return Family({"B": K * dice.spread(0.01, 1), "P": 0}, {"u": lever}, dice.spread(5, 30) / growth, equations)


FAMILIES = [outbreak, hosts_and_vectors, within_host, two_strains, waning, released_enemy]
