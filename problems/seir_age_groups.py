"""Vaccination in sixteen age groups that mix mostly with their neighbours.

This problem comes from no paper: every value is ours. States are people and time is in days.
"""

import numpy as np

import epiocp as ep


def seir_age_groups(groups: int = 16) -> ep.Problem:
    """SEIR in 16 age groups, each with its own vaccination rate"""
    age, each = np.arange(groups), np.ones(groups)
    contacts = np.exp(-abs(age[:, None] - age) / 4) * (1 + 3 * np.eye(groups))
    contacts /= contacts.sum(axis=1, keepdims=True)
    severity = (age + 1) / groups

    model = ep.Model("SEIR in age groups")
    S, E, I, R = model.compartments(S=999_000 * each, E=500 * each, I=500 * each, R=0 * each)
    beta, sigma, gamma, w = model.parameters(beta=0.5e-6, sigma=0.25, gamma=0.2, w=5e7)
    v = model.control("v", upper=0.02, size=groups)

    model.flow(S, E, beta * S * (contacts @ I))
    model.flow(E, I, sigma * E)
    model.flow(I, R, gamma * I)
    model.flow(S, R, v * S)
    model.infected(E, I)

    return ep.Problem(model, running_cost=(severity * I + w * v**2).sum(), final_time=180)


problem = seir_age_groups()
