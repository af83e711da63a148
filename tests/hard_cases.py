"""Problems that break collocation codes, each with its optimal cost, which a solve must reach to 1e-6.

The costs of the lockdown, the fishing and the SEIR cap are from benchmarks/switching_references.py. The best that
were published are on a grid, and are right to five digits or fewer.
"""

import numpy as np

import epiocp as ep

RTOL = 1e-6
CASES = {}


def case(cost, **options):
    def register(build):
        CASES[build.__name__] = (build, cost, RTOL, options)
        return build

    return register


def sir(w=5e5, beds=50_000, hold=None):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=999_000, I=1_000, R=0)
    beta, gamma, w, beds = model.parameters(beta=0.5, gamma=0.25, w=w, beds=beds)
    u = model.control("u", upper=0.6, hold=hold)
    model.flow(S, I, (1 - u) * beta * S * I / (S + I + R))
    model.flow(I, R, gamma * I)
    return ep.Problem(model, running_cost=I + w * u**2, final_time=120, constraints={"beds": I <= beds})


@case(3_956_970)
def sir_hospital_cap():
    return sir()


@case(2_652_785.134, starts=4)
def sir_two_optima():
    """Mitigation, at 2,689,736, is a local optimum too."""
    return sir(w=1e5)


@case(2_007_113_328.0)
def sqeiar_billion():
    return ep.load("sqeiar").with_values(S=8e8, E=1e8, I=5e7, A=5e7, beta=1e-9, A5=1e7, A6=1e7)


@case(5.495490259)
def seqirs_vaccination_only():
    """Q stays at exactly 0, so it has no scale."""
    return ep.load("seqirs").with_values(u1=0)


@case(753_391_070)
def seir_saturated_persons():
    """Mass action on head counts: the first minutes are very stiff."""
    counts = {"S": 96_939_425, "E": 1_760_061, "I": 49_124, "R": 130_273}
    return ep.load("seir_saturated").with_values(**counts, b1=9_887_888.3, b2=9_887_888.3)


@case(6.356221723)
def seiqrs_long_high_beta():
    """Unbounded collocation can reach a lower cost with negative people."""
    return ep.load("seiqrs").with_values(beta=0.5, final_time=100)


@case(5152.0731)
def tb_two_strain():
    """Jung, Lenhart and Feng's model; the optimum is from Betts' test set."""
    model = ep.Model("two-strain tuberculosis")
    S, Tr, L1, I1, L2, I2 = model.compartments(S=19_000, Tr=250, L1=9_000, I1=1_000, L2=500, I2=250)
    beta, betas, mu, N = model.parameters(beta=13, betas=0.029, mu=0.0143, N=30_000)
    k1, k2, r1, r2, p, q = model.parameters(k1=0.5, k2=1, r1=2, r2=1, p=0.4, q=0.1)
    u1, u2 = model.control("u1", 0.05, 0.95), model.control("u2", 0.05, 0.95)
    model.flow(None, S, mu * N)
    for state in (S, Tr, L1, I1, L2, I2):
        model.flow(state, None, mu * state)
    for state in (S, Tr):
        model.flow(state, L1, beta * state * I1 / N)
    for state in (S, Tr, L1):
        model.flow(state, L2, betas * state * I2 / N)
    model.flow(L1, Tr, u1 * r1 * L1)
    model.flow(L1, I1, k1 * L1)
    model.flow(L2, I2, k2 * L2)
    model.flow(I1, L1, (1 - u2) * p * r2 * I1)
    model.flow(I1, L2, (1 - u2) * q * r2 * I1)
    model.flow(I1, Tr, (1 - (1 - u2) * (p + q)) * r2 * I1)
    return ep.Problem(model, running_cost=L2 + I2 + 25 * u1**2 + 250 * u2**2, final_time=5)


@case(0.5949025192)
def sir_lockdown_budget():
    """From EpiPolicies: one lockdown of 20 days."""
    model = ep.Model("SIR with a lockdown budget")
    S, I, C = model.compartments(S=0.99, I=0.01, C=0)
    beta, gamma, budget = model.parameters(beta=0.5, gamma=0.25, budget=10)
    u = model.control("u", upper=0.5)
    incidence = beta * (1 - u) * S * I
    model.equations(S=-incidence, I=incidence - gamma * I, C=incidence)
    return ep.Problem(model, terminal_cost=C, final_time=100, constraints={"budget": ep.total(u) <= budget})


@case(29.43560473)
def seir_capacity():
    """From InfiniteOpt's tutorials: a tiny seed, a linear cost and a cap."""
    model = ep.Model("SEIR under a cap")
    s, e, i, r = model.compartments(s=0.99999, e=1e-5, i=0, r=0)
    beta, gamma, xi, i_max = model.parameters(beta=0.727, gamma=0.303, xi=0.3, i_max=0.02)
    u = model.control("u", upper=0.8)
    model.flow(s, e, (1 - u) * beta * s * i)
    model.flow(e, i, xi * e)
    model.flow(i, r, gamma * i)
    return ep.Problem(model, running_cost=u, final_time=200, constraints={"cap": i <= i_max})


@case(7571.66986)
def tumour_antiangiogenesis():
    """Ledzewicz and Schättler's model; the optimum is GPOPS-II's."""
    model = ep.Model("tumour")
    p, q = model.compartments(p=8628.821219079116, q=4314.410609539558)
    xi, b, d, G, mu = model.parameters(xi=0.084, b=5.85, d=0.00873, G=0.15, mu=0.02)
    u = model.control("u", upper=75)
    model.equations(p=-xi * p * np.log(p / q), q=q * (b - mu - d * p ** (2 / 3) - G * u))
    largest = ((b - mu) / d) ** 1.5
    constraints = [p >= 0.1, q >= 0.1, p <= largest, q <= largest, ep.total(u) <= 15]
    return ep.Problem(model, terminal_cost=p, final_time=ep.Free(0.1, 5), constraints=constraints)


@case(1.344081198)
def lotka_volterra_fishing():
    """From mintOC: a singular arc."""
    model = ep.Model("fishing")
    x0, x1 = model.compartments(x0=0.5, x1=0.7)
    w = model.control("w")
    model.equations(x0=x0 - x0 * x1 - 0.4 * x0 * w, x1=-x1 + x0 * x1 - 0.2 * x1 * w)
    return ep.Problem(model, running_cost=(x0 - 1) ** 2 + (x1 - 1) ** 2, final_time=12)


@case(-192.930377)
def lenhart_bounded_payoff():
    """Lenhart and Workman: u = min(5, exp(4 - t)/2), and the costate is -exp(4 - t)."""
    model = ep.Model("payoff")
    (x,) = model.states(x=0)
    u = model.control("u", None, 5)
    model.equations(x=x + u)
    return ep.Problem(model, running_cost=u**2, terminal_cost=-x, final_time=4)


@case(4.0)
def bryson_denham():
    """A state constraint of second order. The cost is 4/(9 l)."""
    model = ep.Model("Bryson-Denham")
    x, v = model.states(x=0, v=1)
    (l,) = model.parameters(l=1 / 9)
    u = model.control("u", None, None)
    model.equations(x=v, v=u)
    constraints = {"wall": x <= l, "back": ep.at_end(x == 0), "reversed": ep.at_end(v == -1)}
    return ep.Problem(model, running_cost=u**2 / 2, final_time=1, constraints=constraints)


@case(2.0)
def double_integrator_min_time():
    model = ep.Model("double integrator")
    x, v = model.states(x=0, v=0)
    u = model.control("u", -1, 1)
    model.equations(x=v, v=u)
    constraints = [ep.at_end(x == 1), ep.at_end(v == 0)]
    return ep.Problem(model, terminal_cost=model.t, final_time=ep.Free(0.05, 10), constraints=constraints)


@case(3.36205692)
def hypersensitive():
    """Rao and Mease: two thin layers on a long horizon."""
    model = ep.Model("hypersensitive")
    (y,) = model.states(y=1)
    u = model.control("u", -1, 8)
    model.equations(y=-(y**3) + u)
    constraints = [y >= 0, y <= 2, ep.at_end(y == 1.5)]
    return ep.Problem(model, running_cost=(y**2 + u**2) / 2, final_time=10_000, constraints=constraints)
