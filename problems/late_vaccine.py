"""An outbreak with two delays: a fixed incubation, and a vaccine that protects only after two weeks.

It follows no paper: every value is ours, and illustrative. The vaccinated wait in W, where they can still be infected.
H is the hazard of infection so far, so exp(H(t - wait) - H(t)) is the share of them who came through the wait.
"""

import numpy as np

import epiocp as ep


def late_vaccine() -> ep.Problem:
    """Distancing and a limited vaccine that acts 14 days late, with a fixed incubation"""
    model = ep.Model("Late vaccine")
    S, W, E, I, R, H = model.compartments(S=999_000, W=0, E=0, I=1_000, R=0, H=0)
    beta, gamma, incubation, wait = model.parameters(beta=0.45, gamma=0.2, incubation=4, wait=14)
    A, B, doses = model.parameters(A=2e5, B=1e8, doses=400_000)
    u, v = model.control("u", upper=0.6), model.control("v", upper=0.03)

    force = (1 - u) * beta * I / 1e6
    model.flow(S, E, force * S)
    model.flow(W, E, force * W)
    model.flow(E, I, model.delayed(force * (S + W), incubation, history=0))
    model.flow(I, R, gamma * I)
    model.flow(S, W, v * S)
    model.flow(W, R, model.delayed(v * S, wait, history=0) * np.exp(model.delayed(H, wait) - H))
    model.equations(H=force)
    model.infected(E, I)
    model.labels(W="Waiting for protection", H="Hazard so far", u="Distancing", v="Vaccination rate", t="Days")

    stock = {"stock": ep.total(v * S) <= doses}
    return ep.Problem(model, running_cost=I + A * u**2 + B * v**2, constraints=stock, final_time=150)


problem = late_vaccine()
