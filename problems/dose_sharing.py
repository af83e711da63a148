"""Who gets the doses? Four age groups share a daily supply, and the shares are set each week, for the fewest deaths.

The young spread the infection and the old die of it. This problem comes from no paper: every value is ours.
States are people and time is in days.
"""

import numpy as np

import epiocp as ep

AGES = ["0-19", "20-49", "50-69", "70+"]
PEOPLE = np.array([2.2e6, 4.0e6, 2.5e6, 1.3e6])
FATALITY = np.array([2e-5, 5e-4, 6e-3, 5e-2])  # deaths per infection
# Daily meetings between two groups. It is symmetric, since a meeting has two sides.
MEETINGS = 1e6 * np.array([[18, 9, 2, 0.5], [9, 32, 7, 1.5], [2, 7, 9, 1.5], [0.5, 1.5, 1.5, 2]])


def dose_sharing() -> ep.Problem:
    """Four age groups share a daily supply of doses, set each week"""
    model = ep.Model("Dose sharing by age")
    S, E, I, R = model.compartments(S=0.998 * PEOPLE, E=0.001 * PEOPLE, I=0.001 * PEOPLE, R=0 * PEOPLE)
    beta, sigma, gamma, supply = model.parameters(beta=0.024, sigma=0.25, gamma=0.2, supply=50_000)
    v = model.control("v", upper=0.1, hold=7, size=len(AGES))  # the share of a group's susceptibles dosed in a day

    model.flow(S, E, beta * S / PEOPLE * (MEETINGS @ (I / PEOPLE)))
    model.flow(E, I, sigma * E)
    model.flow(I, R, gamma * I)  # R counts the dead too
    model.flow(S, R, v * S)
    model.infected(E, I)
    model.labels(v=[f"Vaccination rate, {ages}" for ages in AGES], t="Days")

    deaths, doses = gamma * (FATALITY @ I), (v * S).sum()
    return ep.Problem(model, running_cost=deaths, constraints={"supply": doses <= supply}, final_time=140)


problem = dose_sharing()
