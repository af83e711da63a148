"""Problems from other projects' suites and from public questions, each with the least cost known for it.

A solve should reach that cost to 1e-6, or beat it.
"""

import numpy as np

import epiocp as ep

RTOL = 1e-6
CASES = {}


def case(cost):
    def register(build):
        CASES[build.__name__] = (build, cost, RTOL)
        return build

    return register


def ending_at(model, **values):
    return [ep.at_end(model[name] == value) for name, value in values.items()]


@case(-1.01257631)
def goddard():
    """The rocket, as in CTDirect.jl: a free final time, a singular arc and a cap on the speed."""
    model = ep.Model("Goddard")
    r, v, m = model.states(r=1, v=0, m=1)
    thrust = 3.5 * model.control("u")
    drag = 310 * v**2 * np.exp(-500 * (r - 1))
    model.equations(r=v, v=(thrust - drag) / m - 1 / r**2, m=-2 * thrust)
    limits = [r >= 1, r <= 1.1, v >= 0, v <= 0.1, m >= 0.6, m <= 1, *ending_at(model, m=0.6)]
    return ep.Problem(model, terminal_cost=-r, constraints=limits, final_time=ep.Free(0.01, 1))


@case(1_323_022_602)
def wolbachia_release():
    """From Duprez's OptimalControlMousquitoes: all of the budget is released at the full rate, from day 48.34."""
    model = ep.Model("Wolbachia")
    Eu, Fu, Ei, Fi = model.compartments(Eu=40_848, Fu=5106, Ei=0, Fi=0)
    u = model.control("u", upper=150)
    room = 1 - (Eu + Ei) / 43_641.02564102564
    compatible = 1 - 0.9951 * Fi / (Fu + Fi)
    model.equations(
        Eu=10 * Fu * compatible * room - 0.08 * Eu,
        Fu=0.005 * Eu - 0.04 * Fu,
        Ei=9.5 * Fi * room - 0.08 * Ei,
        Fi=0.005 * Ei - 0.05 * Fi + u,
    )
    lacking = np.maximum(39_965.99190283401 - Ei, 0) ** 2 + np.maximum(3996.599190283401 - Fi, 0) ** 2
    cost = (Eu**2 + Fu**2 + lacking) / 2
    return ep.Problem(model, terminal_cost=cost, constraints=[ep.total(u) <= 1000], final_time=80)


@case(5.06848011)
def hanging_chain():
    """From COPS. The optimum is the catenary."""
    model = ep.Model("chain")
    h, _ = model.states(h=1, s=0)
    u = model.control("u", None, None)
    length = np.sqrt(1 + u**2)
    model.equations(h=u, s=length)
    return ep.Problem(model, running_cost=h * length, constraints=ending_at(model, h=3, s=4), final_time=1)


@case(-20_842)
def ethanol_fed_batch():
    """After Banga and others, as in the PROPT manual."""
    model = ep.Model("ethanol")
    x, s, p, V = model.compartments(x=1, s=150, p=0, V=10)
    u = model.control("u", upper=12)
    growth = 0.408 / (1 + p / 16) * s / (0.22 + s)
    production = 1 / (1 + p / 71.5) * s / (0.44 + s)
    model.equations(x=growth * x - u * x / V, s=-10 * growth * x + u * (150 - s) / V, p=production * x - u * p / V, V=u)
    return ep.Problem(model, terminal_cost=-p * V, constraints=[ep.at_end(V <= 200)], final_time=ep.Free(1, 100))


@case(-19.0706)
def methane_30_days():
    """From CTDirect.jl: algae feed a digester through thirty days and nights, from initial values that are free."""
    model = ep.Model("methane")
    y, s, b = model.compartments(y=ep.Free(0.05, 0.25), s=ep.Free(0.5, 5), b=ep.Free(0.5, 3))
    u = model.control("u")
    light = np.maximum(0, np.sin(np.pi * model.t / 5)) ** 2
    digestion = 0.1 * s / (s + 0.05)
    model.equations(y=light * y / (1 + y) - (0.005 + u) * y, s=-digestion * b + u * (y - s), b=(digestion - u) * b)
    return ep.Problem(model, running_cost=-digestion * b / 3, constraints=[b >= 0.001], final_time=300)


@case(-0.59587608)
def shuttle_reentry():
    """Betts' greatest cross range, in feet and seconds."""
    model, degree = ep.Model("shuttle"), np.pi / 180
    h, latitude, v, climb, heading = model.states(h=260_000, latitude=0, v=25_600, climb=-degree, heading=90 * degree)
    attack = model.control("attack", -90 * degree, 90 * degree) / degree
    bank = model.control("bank", -89 * degree, degree)
    pressure = 0.5 * 2690 * 0.002378 * np.exp(-h / 23_800) * v**2 / 6309.442406912414
    drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    lift = pressure * (-0.20704 + 0.029244 * attack)
    r = 20_902_900 + h
    gravity = 0.14076539e17 / r**2
    model.equations(
        h=v * np.sin(climb),
        latitude=v / r * np.cos(climb) * np.cos(heading),
        v=-drag - gravity * np.sin(climb),
        climb=lift / v * np.cos(bank) + np.cos(climb) * (v / r - gravity / v),
        heading=lift * np.sin(bank) / (v * np.cos(climb))
        + v / (r * np.cos(latitude)) * np.cos(climb) * np.sin(heading) * np.sin(latitude),
    )
    limits = [h >= 0, v >= 1, climb >= -89 * degree, climb <= 89 * degree]
    limits += ending_at(model, h=80_000, v=2500, climb=-5 * degree)
    return ep.Problem(model, terminal_cost=-latitude, constraints=limits, final_time=ep.Free(1750, 2250))


@case(12.873885)
def pendulum_dae():
    """Betts' example 10.103, as in opty, with the rod's tension substituted."""
    model = ep.Model("pendulum")
    x, y, vx, vy = model.states(x=1, y=0, vx=0, vy=0)
    u = model.control("u", None, None)
    tension = vx**2 + vy**2 - 9.81 * y
    model.equations(x=vx, y=vy, vx=u * y - tension * x, vy=-9.81 - tension * y - u * x)
    return ep.Problem(model, running_cost=u**2, constraints=ending_at(model, x=0, vx=0), final_time=3)


@case(9.4999e10)
def immunotherapy():
    """Fister and Donnelly's model, with the values of Stack Overflow's question 56942615."""
    model = ep.Model("immunotherapy")
    effectors, tumour, cytokine = model.compartments(effectors=1, tumour=1, cytokine=1)
    given = 1e8 * model.control("dose")
    model.equations(
        effectors=8.5e-5 * tumour + (0.1245 * cytokine / (cytokine + 2e7) - 0.03) * effectors,
        tumour=(0.18 * (1 - tumour / 1e9) - effectors / (tumour + 1e5)) * tumour,
        cytokine=given + 5 * effectors * tumour / (tumour + 1e3) - 10 * cytokine,
    )
    return ep.Problem(model, running_cost=tumour + given - effectors - cytokine, final_time=350)


@case(1831.65)
def ducted_fan():
    """From OptimalControlProblems.jl: a planar fan moves sideways, from rest to rest."""
    model = ep.Model("ducted fan")
    _, vx, _, vy, tilt, spin, effort = model.states(x=0, vx=0, y=0, vy=0, tilt=0, spin=0, effort=0)
    side, up = model.control("side", -5, 5), model.control("up", 0, 17)
    model.equations(
        x=vx,
        vx=(side * np.cos(tilt) - up * np.sin(tilt)) / 2.2,
        y=vy,
        vy=(side * np.sin(tilt) + up * np.cos(tilt) - 4) / 2.2,
        tilt=spin,
        spin=4 * side,
        effort=2 * side**2 + up**2,
    )
    limits = [tilt <= np.pi / 6, tilt >= -np.pi / 6, *ending_at(model, x=1, vx=0, y=0, vy=0, tilt=0, spin=0)]
    cost = effort / model.t + 1000 * model.t
    return ep.Problem(model, terminal_cost=cost, constraints=limits, final_time=ep.Free(0.1, 10))


@case(-5.45214)
def algae_and_bacteria():
    """From CTDirect.jl: bacteria make the vitamin that the algae need."""
    model = ep.Model("consortium")
    s, e, v, q, c = model.compartments(s=0.1629, e=0.0487, v=0.0003, q=0.0177, c=0.035)
    a, d = model.control("a"), model.control("d", upper=1.5)
    feeding, uptake = 6.48 * s / (0.09 + s), 27.3e-3 * v / (0.57e-3 + v)
    growth = 1.0211 * (1 - 2.7628e-3 / q)
    model.equations(
        s=d * (0.5 - s) - feeding * e / 0.44,
        e=((1 - a) * feeding - d) * e,
        v=23e-3 * a * feeding * e - uptake * c - d * v,
        q=uptake - growth * q,
        c=(growth - d) * c,
    )
    return ep.Problem(model, running_cost=-d * c, constraints=[q >= 2.7628e-3], final_time=20)


@case(-1247.9875)
def hang_glider():
    """From COPS: the longest flight through an updraft."""
    model = ep.Model("glider")
    x, _, vx, vy = model.states(x=0, y=1000, vx=13.23, vy=-1.288)
    coefficient = model.control("cL", upper=1.4)
    distance = (x / 100 - 2.5) ** 2
    sinking = vy - 2.5 * (1 - distance) * np.exp(-distance)
    force = 0.5 * 1.13 * 14 * np.sqrt(vx**2 + sinking**2) / 100
    drag, lift = (0.034 + 0.069662 * coefficient**2) * force, coefficient * force
    model.equations(x=vx, y=vy, vx=-lift * sinking - drag * vx, vy=lift * vx - drag * sinking - 9.81)
    limits = [x >= 0, vx >= 0, *ending_at(model, y=900, vx=13.23, vy=-1.288)]
    return ep.Problem(model, terminal_cost=-x, constraints=limits, final_time=ep.Free(10, 200))


@case(19.4318)
def robbins():
    """From OptimalControlProblems.jl: a state constraint of third order, which the optimum touches ever more often."""
    model = ep.Model("Robbins")
    x, v, a = model.states(x=1, v=-2, a=0)
    u = model.control("u", None, None)
    model.equations(x=v, v=a, a=u)
    limits = [x >= 0, *ending_at(model, x=0, v=0, a=0)]
    return ep.Problem(model, running_cost=3 * x + u**2 / 2, constraints=limits, final_time=10)


@case(-0.19181434)
def jackson_reactor():
    """From OptimalControlProblems.jl: a blend of two catalysts, with a singular arc."""
    model = ep.Model("Jackson")
    a, b, c = model.compartments(a=1, b=0, c=0)
    u = model.control("u")
    model.flow(a, b, u * (a - 10 * b))
    model.flow(b, c, (1 - u) * b)
    return ep.Problem(model, terminal_cost=-c, final_time=4)


@case(-0.7049124)
def final_size_two_rates():
    """From SIRcontrol.jl: the least final size on a budget, when transmission halves on day 50."""
    model = ep.Model("two rates")
    S, I = model.compartments(S=0.999, I=0.001)
    u = model.control("u", upper=0.8)
    model.flow(S, I, (1 - u) * model.piecewise({0: 0.4, 50: 0.2}) * S * I)
    model.flow(I, None, 0.15 * I)
    return ep.Problem(model, terminal_cost=-S, constraints=[ep.total(u) <= 35], final_time=700)


def hiv():
    """Two drugs over 400 days, in the model of Adams, Banks, Kwon and Tran (2004). It has many local optima."""
    model = ep.Model("HIV")
    T1, T2, I1, I2, V, E = model.compartments(T1=1e6, T2=3198, I1=1e-4, I2=1e-4, V=1, E=10)
    rti, pi = model.control("rti", upper=0.7), model.control("pi", upper=0.3)
    for target, infected, supply, k, reach in ((T1, I1, 1e4, 8e-7, 1), (T2, I2, 31.98, 1e-4, 0.34)):
        infection = k * (1 - reach * rti) * target * V
        model.flow(None, target, supply)
        model.flow(target, None, target / 100)
        model.flow(target, infected, infection)
        model.flow(infected, None, (0.7 + 1e-5 * E) * infected)
        model.flow(None, V, 70 * (1 - pi) * infected)
        model.flow(V, None, infection)
    model.flow(V, None, 13 * V)
    load = I1 + I2
    model.equations(E=1 + (0.3 * load / (100 + load) - 0.25 * load / (500 + load) - 0.1) * E)
    return ep.Problem(model, running_cost=V / 10 - 1000 * E + 2e4 * (rti**2 + pi**2), final_time=400)


# By RK4 with a discrete adjoint and L-BFGS-B on daily nodes, replayed by LSODA. It is not known to be optimal.
HIV_COST = -2.2096e10
