"""Invasion numbers against closed forms, by flows and by equations, and against the growth of a simulated seed."""

import numpy as np
import pytest

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")

MU = 0.02
TWO = {"one": "I1", "two": "I2"}
THREE = {"one": "I1", "two": "I2", "three": "I3"}
# Equations come with new infections that have only what R0 needs, or else with every term of contact lumped in.
each_way = pytest.mark.parametrize("way", ["flows", "equations", "lumped"])


def write(model, way, infected, *, infections, contacts=(), others=(), births=None):
    """The moves are (source, target, rate). With `births`, everybody dies at the rate MU and is replaced there."""
    moves = [*infections, *contacts, *others]
    if births is not None:
        moves += [(None, births[0], MU), *((state, None, MU * state) for state in births)]
    if way == "flows":
        for move in moves:
            model.flow(*move)
        model.infected(*infected)
        return model

    rates = {}
    for source, target, rate in moves:
        if source is not None:
            rates[str(source)] = rates.get(str(source), 0) - rate
        if target is not None:
            rates[str(target)] = rates.get(str(target), 0) + rate
    declared = {}
    for _, target, rate in [*infections, *contacts] if way == "lumped" else infections:
        declared[str(target)] = declared.get(str(target), 0) + rate
    model.equations(**rates)
    model.infected(*infected, new_infections=declared)
    return model


def check(frame, *, r0, invasion, residents=None):
    assert list(frame["R0"]) == pytest.approx(r0, rel=1e-8)
    assert list(frame["invasion"]) == pytest.approx(invasion, rel=1e-8, nan_ok=True)
    if residents is not None:
        assert list(frame["residents"]) == residents


def radius(F, V):
    return np.abs(np.linalg.eigvals(np.array(F) @ np.linalg.inv(V))).max()


def competing(*r0s, way="flows"):
    """SIR with births, and full cross-immunity."""
    model = ep.Model()
    S, R = model.compartments(S=0.99, R=0)
    infected = model.compartments(**{f"I{k + 1}": 0.001 for k in range(len(r0s))})
    infections = [(S, I, r0 * (0.2 + MU) * S * I) for r0, I in zip(r0s, infected, strict=True)]
    recoveries = [(I, R, 0.2 * I) for I in infected]
    return write(model, way, infected, infections=infections, others=recoveries, births=[S, R, *infected])


def cross_immunity(way, r1, r2, sigma):
    model = ep.Model()
    states = model.compartments(S=0.98, I1=0.01, I2=0.01, R1=0, R2=0, Y1=0, Y2=0, R=0)
    S, I1, I2, R1, R2, Y1, Y2, R = states
    b1, b2, s = model.parameters(b1=r1 * (0.2 + MU), b2=r2 * (0.2 + MU), s=sigma)
    force1 = b1 * (I1 + Y1) / sum(states)
    force2 = b2 * (I2 + Y2) / sum(states)
    return write(
        model,
        way,
        [I1, I2, Y1, Y2],
        infections=[(S, I1, force1 * S), (S, I2, force2 * S)],
        contacts=[(R2, Y1, s * force1 * R2), (R1, Y2, s * force2 * R1)],
        others=[(I1, R1, 0.2 * I1), (I2, R2, 0.2 * I2), (Y1, R, 0.2 * Y1), (Y2, R, 0.2 * Y2)],
        births=states,
    )


def superinfection(way, r1, r2, *, onto2=0.0, onto1=0.0):
    """A closed SIS model, in which strain 1 takes over the hosts of 2 at `onto2` times its usual rate."""
    model = ep.Model()
    S, I1, I2 = model.compartments(S=0.98, I1=0.01, I2=0.01)
    b1, b2 = model.parameters(b1=0.2 * r1, b2=0.1 * r2)
    return write(
        model,
        way,
        [I1, I2],
        infections=[(S, I1, b1 * S * I1), (S, I2, b2 * S * I2)],
        contacts=[(I2, I1, onto2 * b1 * I1 * I2), (I1, I2, onto1 * b2 * I1 * I2)],
        others=[(I1, S, 0.2 * I1), (I2, S, 0.1 * I2)],
    )


def superinfection_number(beta, gamma, resident_beta, resident_r0, *, gains, loses):
    resident = 1 - 1 / resident_r0
    return beta * (1 / resident_r0 + gains * resident) / (gamma + loses * resident_beta * resident)


def co_infection(way, b1=0.5, b2=0.3):
    model = ep.Model()
    states = S, I1, I2, C = model.compartments(S=0.98, I1=0.01, I2=0.01, C=0)
    b1, b2, s1, s2 = model.parameters(b1=b1, b2=b2, s1=1.5, s2=0.4)
    force1 = b1 * (I1 + 0.8 * C)
    force2 = b2 * (I2 + C)
    return write(
        model,
        way,
        [I1, I2, C],
        infections=[(S, I1, force1 * S), (S, I2, force2 * S)],
        contacts=[(I2, C, s1 * force1 * I2), (I1, C, s2 * force2 * I1)],
        others=[(I1, S, 0.2 * I1), (I2, S, 0.1 * I2), (C, I2, 0.15 * C), (C, I1, 0.05 * C)],
        births=states,
    )


def co_infection_numbers(b1=0.5, b2=0.3):
    S = (0.1 + MU) / b2
    catches = 0.4 * b2 * (1 - S)
    first = radius(b1 * np.outer([S, 1.5 * (1 - S)], [1, 0.8]), [[0.2 + MU + catches, -0.05], [-catches, 0.2 + MU]])
    S = (0.2 + MU) / b1
    catches = 1.5 * b1 * (1 - S)
    second = radius(b2 * np.outer([S, 0.4 * (1 - S)], [1, 1]), [[0.1 + MU + catches, -0.15], [-catches, 0.2 + MU]])
    return [first, second]


# Closed forms


@each_way
def test_under_competitive_exclusion_the_numbers_are_ratios(way):
    frame = ep.invasion_numbers(competing(3, 2, way=way), TWO)
    check(frame, r0=[3, 2], invasion=[3 / 2, 2 / 3], residents=["two", "one"])
    assert list(frame.index) == ["one", "two"]
    assert list(frame.columns) == ["R0", "invasion", "residents"]
    assert frame.attrs["notes"] == []


def test_where_the_other_cannot_persist_the_number_is_r0():
    check(ep.invasion_numbers(competing(3, 0.8), TWO), r0=[3, 0.8], invasion=[3, 0.8 / 3], residents=["", "one"])
    check(ep.invasion_numbers(competing(0, 0.8), TWO), r0=[0, 0.8], invasion=[0, 0.8], residents=["", ""])


@pytest.mark.parametrize("excess", [-1e-9, -1e-15, 0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5])
def test_the_number_is_continuous_as_the_resident_fades(excess):
    frame = ep.invasion_numbers(competing(3, 1 + excess), TWO)
    assert frame.loc["one", "invasion"] == pytest.approx(3 / max(1, 1 + excess), rel=1e-8)
    if excess <= 0 or excess >= 1e-7:
        assert frame.loc["one", "residents"] == ("two" if excess > 0 else "")


@each_way
def test_partial_cross_immunity(way):
    def number(invader, resident):
        return invader / resident * (1 + 0.6 * (resident - 1) * 0.2 / (0.2 + MU))

    model = cross_immunity(way, 3, 2, 0.6)
    for strains in (TWO, {"one": ["I1", "Y1"], "two": ["I2", "Y2"]}):
        check(ep.invasion_numbers(model, strains), r0=[3, 2], invasion=[number(3, 2), number(2, 3)])


@each_way
@pytest.mark.parametrize(("onto2", "onto1"), [(0.7, 0), (0.7, 0.3)])
def test_superinfection(way, onto2, onto1):
    first = superinfection_number(0.3, 0.2, 0.4, 4, gains=onto2, loses=onto1)
    second = superinfection_number(0.4, 0.1, 0.3, 1.5, gains=onto1, loses=onto2)
    frame = ep.invasion_numbers(superinfection(way, 1.5, 4, onto2=onto2, onto1=onto1), TWO)
    check(frame, r0=[1.5, 4], invasion=[first, second])


@pytest.mark.parametrize("form", ["factored", "multiplied out"])
def test_superinfection_with_the_susceptibles_eliminated(form):
    model = ep.Model()
    I1, I2 = model.compartments(I1=10, I2=10)
    b1, b2, N = model.parameters(b1=0.3e-3, b2=0.4e-3, N=1000)
    new = {"I1": b1 * (N - I1 - I2) * I1, "I2": b2 * (N - I1 - I2) * I2}
    if form == "multiplied out":
        new = {"I1": b1 * N * I1 - b1 * I1**2 - b1 * I1 * I2, "I2": b2 * N * I2 - b2 * I2**2 - b2 * I1 * I2}
    net = 0.7 * b1 - 0.3 * b2
    model.equations(I1=new["I1"] + (net * I2 - 0.2) * I1, I2=new["I2"] - (net * I1 + 0.1) * I2)
    model.infected(I1, I2, new_infections=new)
    first = superinfection_number(0.3, 0.2, 0.4, 4, gains=0.7, loses=0.3)
    second = superinfection_number(0.4, 0.1, 0.3, 1.5, gains=0.3, loses=0.7)
    check(ep.invasion_numbers(model, TWO), r0=[1.5, 4], invasion=[first, second])


def test_eliminated_susceptibles_beside_a_carrier_who_is_taken_over():
    model = ep.Model()
    E1, I1, I2 = model.compartments(E1=0, I1=0.01, I2=0.01)
    new = {"E1": 3 * I1 - 3 * E1 * I1 - 3 * I1 * I1 - 3 * I2 * I1, "I2": 2 * (1 - E1 - I1 - I2) * I2}
    model.equations(E1=new["E1"] - E1, I1=E1 - I1 - 0.4 * I1 * I2, I2=new["I2"] + 0.4 * I1 * I2 - I2)
    model.infected(E1, I1, I2, new_infections=new)
    assert ep.invasion_numbers(model, TWO).loc["one", "invasion"] == pytest.approx(3 * 0.5 / (1 + 0.4 * 0.5))


@each_way
@pytest.mark.parametrize("strains", [TWO, {"one": ["I1", "C"], "two": ["I2", "C"]}], ids=["unlisted", "under both"])
def test_co_infection(way, strains):
    frame = ep.invasion_numbers(co_infection(way), strains)
    check(frame, r0=[0.5 / 0.22, 0.3 / 0.12], invasion=co_infection_numbers(), residents=["two", "one"])


def test_co_infection_with_both_contacts_in_one_number():
    model = ep.Model()
    S, I1, I2, C = model.compartments(S=0.98, I1=0.01, I2=0.01, C=0)
    force1 = 0.5 * (I1 + 0.8 * C)
    force2 = 0.3 * (I2 + C)
    model.equations(
        S=MU - (force1 + force2 + MU) * S + 0.2 * I1 + 0.1 * I2,
        I1=force1 * S - (0.4 * force2 + 0.2 + MU) * I1 + 0.05 * C,
        I2=force2 * S - (1.5 * force1 + 0.1 + MU) * I2 + 0.15 * C,
        C=0.87 * I1 * I2 + (0.12 * I1 + 0.6 * I2 - 0.2 - MU) * C,
    )
    model.infected(I1, I2, C, new_infections={"I1": force1 * S, "I2": force2 * S})
    assert list(ep.invasion_numbers(model, TWO)["invasion"]) == pytest.approx(co_infection_numbers())


def hiv_and_tuberculosis(way):
    """With fast progression, so that one loss is shared among two gains, and with deaths by crowding."""
    model = ep.Model()
    states = S, L, T, H, LH, TH = model.compartments(S=0.9, L=0.05, T=0.01, H=0.04, LH=0, TH=0)
    bt, bh, p, q, crowding = model.parameters(bt=1.5, bh=0.12, p=0.1, q=0.4, crowding=0.01)
    tb = bt * (T + TH)
    hiv = bh * (H + LH + TH)
    progress = [(L, T, 0.01 * L), (LH, TH, 0.1 * LH), (T, S, 0.2 * T), (TH, H, 0.2 * TH), (H, None, 0.02 * H)]
    return write(
        model,
        way,
        [L, T, H, LH, TH],
        infections=[(S, L, (1 - p) * tb * S), (S, T, p * tb * S), (S, H, hiv * S)],
        contacts=[(H, LH, (1 - q) * tb * H), (H, TH, q * tb * H), (L, LH, hiv * L), (T, TH, hiv * T)],
        others=progress + [(state, None, crowding * sum(states) * state) for state in states],
        births=states,
    )


@pytest.mark.parametrize("way", ["equations", "lumped"])
def test_hiv_and_tuberculosis_by_equations_are_as_by_flows(way):
    strains = {"TB": ["L", "T"], "HIV": "H"}
    expected = ep.invasion_numbers(hiv_and_tuberculosis("flows"), strains)
    frame = ep.invasion_numbers(hiv_and_tuberculosis(way), strains)
    check(frame, r0=list(expected["R0"]), invasion=list(expected["invasion"]), residents=["HIV", "TB"])


@each_way
def test_vaccination_lets_the_strain_that_escapes_it_replace_the_other(way):
    model = ep.Model()
    states = S, V, I1, I2, R = model.compartments(S=0.98, V=0, I1=0.01, I2=0.01, R=0)
    u = model.control("u", 0, 1)
    infections = [(S, I1, 0.88 * S * I1), (S, I2, 0.44 * S * I2), (V, I2, 0.44 * V * I2)]
    others = [(S, V, u * S), (I1, R, 0.2 * I1), (I2, R, 0.2 * I2)]
    write(model, way, [I1, I2], infections=infections, others=others, births=states)

    check(ep.invasion_numbers(model, TWO), r0=[4, 2], invasion=[2, 0.5])
    # Strain 2 leaves S + V = 1/2, under a force of infection of MU.
    frame = ep.invasion_numbers(model, TWO, u=0.03)
    check(frame, r0=[4 * MU / (MU + 0.03), 2], invasion=[4 * MU / (2 * MU + 0.03), 2 * (1 + 0.03 / MU) / 4])


def hosts_and_vectors(way):
    model = ep.Model()
    S, I1, I2, X, V1, V2 = model.compartments(S=990, I1=5, I2=5, X=3000, V1=0, V2=0)
    bites = [(S, I1, 0.2 * S * V1), (S, I2, 0.1 * S * V2), (X, V1, 0.15 * X * I1), (X, V2, 0.15 * X * I2)]
    others = [(I1, S, 0.1 * I1), (I2, S, 0.1 * I2), (None, X, 300), *((v, None, 0.1 * v) for v in (X, V1, V2))]
    infections = [(source, target, rate / 1000) for source, target, rate in bites]
    return write(model, way, [I1, I2, V1, V2], infections=infections, others=others)


@each_way
def test_hosts_and_vectors(way):
    frame = ep.invasion_numbers(hosts_and_vectors(way), {"one": ["I1", "V1"], "two": ["I2", "V2"]})
    check(frame, r0=np.sqrt([9, 4.5]), invasion=np.sqrt([2, 0.5]))


def test_the_models_own_choice_of_new_infections_is_kept():
    model = hosts_and_vectors("flows")
    S, V1, V2 = (model[name] for name in ("S", "V1", "V2"))
    model.infected("I1", "I2", V1, V2, new_infections={"I1": 0.2e-3 * S * V1, "I2": 0.1e-3 * S * V2})
    check(ep.invasion_numbers(model, TWO), r0=[9, 4.5], invasion=[2, 0.5])


@each_way
def test_infected_births_are_new_and_shedding_is_not(way):
    model = ep.Model()
    S, I1, I2, W = model.compartments(S=0.98, I1=0.01, I2=0.01, W=0)
    infections = [(S, I1, 0.3 * S * I1), (None, I1, 0.01 * I1), (S, I2, 0.2 * S * W)]
    others = [(S, None, 0.01 * I1), (I1, S, 0.08 * I1), (I2, S, 0.08 * I2), (None, W, 3 * I2), (W, None, 1.5 * W)]
    write(model, way, [I1, I2, W], infections=infections, others=others, births=[S, I1, I2])
    check(ep.invasion_numbers(model, TWO), r0=[3.1, 4], invasion=[3 / 4 + 0.1, 4 * 0.3])


def test_age_groups():
    contacts = np.array([[2, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 0.6]])
    model = ep.Model()
    S, I1, I2 = model.compartments(S=[300, 500, 200], I1=np.ones(3), I2=np.ones(3))
    for I, beta in ((I1, 0.3), (I2, 0.2)):
        model.flow(S, I, beta * S * (contacts @ (I / (S + I1 + I2))))
        model.flow(I, S, 0.2 * I)
    model.infected(I1, I2)
    largest = np.linalg.eigvalsh(contacts).max()
    for strains in ({1: I1, 2: "I2"}, {1: [I1[0], I1[1:]], 2: ("I2[0]", "I2[1]", "I2[2]")}):
        frame = ep.invasion_numbers(model, strains)
        check(frame, r0=[1.5 * largest, largest], invasion=[1.5, 1 / 1.5], residents=["2", "1"])
    with pytest.raises(ep.ModelError, match=r"do not split the model into strains: `young` leads to `I1\[1\]`"):
        ep.invasion_numbers(model, {"young": [I1[0], I2[0]], "old": [I1[1:], I2[1:]]})


def test_of_three_strains_each_meets_the_winner_among_the_others():
    frame = ep.invasion_numbers(competing(2, 4, 3), THREE)
    check(frame, r0=[2, 4, 3], invasion=[2 / 4, 4 / 3, 3 / 4], residents=["two", "three", "two"])


def three_strains(beta2, takeover, crowding=0.0):
    """Strain 3 takes over the hosts of 2. Under `crowding` each also drives the other out. Strain 1 needs S alone."""
    model = ep.Model()
    S, I1, I2, I3 = model.compartments(S=0.97, I1=0.01, I2=0.01, I3=0.01)
    for I, beta in ((I1, 5), (I2, beta2), (I3, 2)):
        model.flow(S, I, beta * S * I)
        model.flow(I, S, I)
    model.flow(I2, I3, takeover * I2 * I3)
    model.flow(I2, S, crowding * I2 * I3)
    model.flow(I3, S, crowding * I2 * I3)
    model.infected(I1, I2, I3)
    return model


def test_an_invader_meets_the_mix_of_those_that_coexist():
    # At rest 4 S - 1 = 1.5 I3 and 2 S - 1 = -1.5 I2, with a total of 1.
    S = 1.5 / (1.5 + 4 - 2)
    frame = ep.invasion_numbers(three_strains(4, 1.5), THREE)
    assert frame.loc["one", "invasion"] == pytest.approx(5 * S)
    assert frame.loc["one", "residents"] == "two, three"


def test_residents_that_tie_give_one_number():
    frame = ep.invasion_numbers(competing(4, 2, 2), THREE)
    check(frame, r0=[4, 2, 2], invasion=[2, 0.5, 0.5], residents=["two, three", "one", "one"])


def test_a_predator_is_there_only_if_the_model_starts_with_some():
    model = competing(3, 2)
    (P,) = model.compartments(P=0)
    model.flow(None, P, model["R"] * P)
    model.flow(P, None, 0.1 * P)
    model.flow(model["R"], None, model["R"] * P)
    model.flow(model["I1"], None, model["I1"] * P)
    assert ep.invasion_numbers(model, TWO).loc["one", "invasion"] == pytest.approx(1.5)
    predators = 0.2 * (MU / 0.22 / 2) / 0.1 - MU
    frame = ep.invasion_numbers(model.with_values(P=0.1), TWO)
    assert frame.loc["one", "invasion"] == pytest.approx(1.5 * 0.22 / (0.22 + predators))


# Simulation


@pytest.mark.parametrize(
    ("model", "carriers"),
    [
        (co_infection("equations", b1=0.15), ["I1", "C"]),
        (co_infection("equations", b1=0.18), ["I1", "C"]),
        (cross_immunity("flows", 1.3, 3, 0.6), ["I1", "Y1"]),
        (cross_immunity("flows", 1.6, 3, 0.6), ["I1", "Y1"]),
        (superinfection("flows", 1.7, 4, onto2=0.7, onto1=0.3), ["I1"]),
        (superinfection("flows", 2.0, 4, onto2=0.7, onto1=0.3), ["I1"]),
    ],
)
def test_a_seed_grows_just_when_the_number_is_above_one(model, carriers):
    number = ep.invasion_numbers(model, TWO).loc["one", "invasion"]
    assert 0.8 < number < 1.25
    settled = ep.Problem(model.with_values(I1=0), final_time=3000).simulate().to_frame([3000]).iloc[0]
    seeded = model.with_values(**settled.clip(lower=0).to_dict() | {"I1": 1e-6})
    early, late = ep.Problem(seeded, final_time=100).simulate().to_frame([50, 100])[carriers].sum(axis=1)
    assert (late > early) == (number > 1)


# Where there is no plain answer


def mutating(way, r1, r2, *, closed=False, back=0.0):
    model = ep.Model()
    states = S, I1, I2 = model.compartments(S=0.99, I1=0.01, I2=0)
    (m,) = model.parameters(m=0.05)
    deaths = 0 if closed else MU
    total = sum(states)
    infections = [(S, I1, r1 * (0.25 + deaths) * S * I1 / total), (S, I2, r2 * (0.1 + deaths) * S * I2 / total)]
    others = [(I1, S, 0.2 * I1), (I2, S, 0.1 * I2), (I1, I2, m * I1), (I2, I1, back * I2)]
    return write(model, way, [I1, I2], infections=infections, others=others, births=None if closed else states)


@each_way
@pytest.mark.parametrize("closed", [False, True])
def test_a_resident_that_mutates_into_the_invader_is_said_to(way, closed):
    with pytest.warns(UserWarning, match="`two` is never absent where `one` is endemic, since that feeds `I2`"):
        frame = ep.invasion_numbers(mutating(way, 3, 2, closed=closed), TWO)
    check(frame, r0=[3, 2], invasion=[3 / 2, 2 / 3])
    assert len(frame.attrs["notes"]) == 1


def test_mutation_that_does_not_happen_is_not_warned_of():
    check(ep.invasion_numbers(mutating("flows", 0.9, 2), TWO), r0=[0.9, 2], invasion=[0.45, 2])
    r1 = 3 * 0.27 / 0.22
    check(ep.invasion_numbers(mutating("flows", 3, 2).with_values(m=0), TWO), r0=[r1, 2], invasion=[r1 / 2, 2 / r1])


def test_mutation_both_ways_is_refused():
    with pytest.raises(ep.ModelError, match="`one` leads to `I2`, and `two` to `I1`"):
        ep.invasion_numbers(mutating("flows", 3, 2, back=0.01), TWO)


def test_several_stable_resident_states_give_nan_and_each_value():
    with pytest.warns(UserWarning, match=r"`one` is NaN.*it is 2.5 with `three`, and 1.25 with `two`"):
        frame = ep.invasion_numbers(three_strains(4, 0, crowding=6), THREE)
    assert list(frame["invasion"].isna()) == [True, False, False]


def test_a_resident_below_its_threshold_may_be_endemic():
    model = ep.Model()
    S, I1, I2 = model.compartments(S=0.98, I1=0.01, I2=0.01)
    infections = [(S, I1, 3 * S * I1), (S, I2, 0.5 * (1 + 9 * I2) * S * I2)]
    write(model, "flows", [I1, I2], infections=infections, others=[(I1, S, I1), (I2, S, I2)])
    with pytest.warns(UserWarning, match="Without `one` the disease-free state is stable too"):
        frame = ep.invasion_numbers(model, TWO)
    resident = np.roots([9, -8, 1]).max()
    check(frame, r0=[3, 0.5], invasion=[3 * (1 - resident), 0.5 / 3], residents=["two", "one"])


def test_a_closed_population_without_an_endemic_state_gives_nan():
    model = ep.Model()
    S, I1, I2, R = model.compartments(S=0.98, I1=0.01, I2=0.01, R=0)
    infections = [(S, I1, 3 * S * I1), (S, I2, 0.5 * S * I2)]
    write(model, "flows", [I1, I2], infections=infections, others=[(I1, R, I1), (I2, R, I2)])
    with pytest.warns(UserWarning, match="`two` is NaN. The other strains can spread, but no endemic state"):
        frame = ep.invasion_numbers(model, TWO)
    check(frame, r0=[3, 0.5], invasion=[3, np.nan], residents=["", ""])


def test_the_co_infected_may_spread_where_neither_strain_can():
    model = co_infection("flows", b1=0.1, b2=0.06)
    model.flow(model["S"], model["C"], 0.2 * model["S"] * model["C"])
    with pytest.warns(UserWarning, match="spreads better together with another strain, from `C`"):
        frame = ep.invasion_numbers(model, TWO)
    assert list(frame["R0"]) == pytest.approx([0.1 / 0.22, 0.5])
    assert list(frame["invasion"]) == pytest.approx([0.2 / 0.22] * 2)


def test_a_number_that_is_no_threshold_is_nan():
    """The resident makes the invader's reservoir grow by itself."""
    model = ep.Model()
    S, I1, I2, W = model.compartments(S=0.98, I1=0.01, I2=0.01, W=0)
    infections = [(S, I1, S * W), (S, I2, 2 * S * I2)]
    others = [(I1, S, I1), (I2, S, I2), (None, W, 0.5 * I1 + 3 * I2 * W), (W, None, 0.5 * W * (1 + S))]
    write(model, "flows", [I1, I2, W], infections=infections, others=others)
    with pytest.warns(UserWarning, match="`one` is NaN. Where `two` is endemic, the next-generation method does not"):
        check(ep.invasion_numbers(model, TWO), r0=[0.5, 2], invasion=[np.nan, 2])


def ordered_co_infection(way):
    """Both orders of infection go at the same rate, so equations do not say who goes where."""
    model = ep.Model()
    S, I1, I2, A, B = model.compartments(S=0.98, I1=0.01, I2=0.01, A=0, B=0)
    infections = [(S, I1, 3 * S * (I1 + A + B)), (S, I2, 2 * S * (I2 + A + B))]
    contacts = [(I1, A, I1 * I2), (I2, B, I1 * I2)]
    others = [(I1, S, I1), (I2, S, I2), (A, S, A), (B, S, 3 * B)]
    return write(model, way, [I1, I2, A, B], infections=infections, contacts=contacts, others=others)


def test_contacts_that_equations_do_not_settle_are_refused():
    assert ep.invasion_numbers(ordered_co_infection("flows"), TWO)["invasion"].notna().all()
    with pytest.raises(
        ep.ModelError, match=r"cannot tell how much of `I1 ?\* ?I2` .* as flows, such as model.flow\(I2"
    ):
        ep.invasion_numbers(ordered_co_infection("equations"), TWO)


def test_an_infection_of_people_who_are_no_state_must_be_declared():
    model = ep.Model()
    S, I1, I2 = model.compartments(S=0.98, I1=0.01, I2=0.01)
    reinfection = 0.5 * 0.66 * (1 - S - I1 - I2) * I1
    new = {"I1": 0.66 * S * I1, "I2": 0.44 * S * I2}
    model.equations(
        S=MU - MU * S - new["I1"] - new["I2"], I1=new["I1"] + reinfection - 0.22 * I1, I2=new["I2"] - 0.22 * I2
    )
    model.infected(I1, I2, new_infections=new)
    with pytest.raises(ep.ModelError, match="since no equation loses it"):
        ep.invasion_numbers(model, TWO)
    model.infected(I1, I2, new_infections=new | {"I1": new["I1"] + reinfection})
    recovered = 0.5 * 0.2 / 0.22
    assert ep.invasion_numbers(model, TWO).loc["one", "invasion"] == pytest.approx(3 * (0.5 + 0.5 * recovered))


# Delays, time and impulses


def test_incubation_of_fixed_length_under_cross_immunity():
    model = ep.Model()
    states = S, I1, I2, R, E = model.compartments(S=0.98, I1=0.01, I2=0.01, R=0, E=0)
    survival = np.exp(-MU * 5)
    exposures = [(S, E, 0.66 * S * I1), (R, E, 0.2 * R * I1)]
    onsets = [(E, I1, survival * model.delayed(rate, 5, history=0)) for _, _, rate in exposures]
    infections = [*exposures, (S, I2, 0.44 * S * I2)]
    others = [*onsets, (I1, S, 0.2 * I1), (I2, R, 0.2 * I2)]
    write(model, "flows", [E, I1, I2], infections=infections, others=others, births=states)
    first = survival * (0.66 * 0.5 + 0.2 * 0.5 * 0.2 / 0.22) / 0.22
    check(ep.invasion_numbers(model, TWO), r0=[3 * survival, 2], invasion=[first, 2 / (3 * survival)])


def immunity_of_fixed_length(length):
    model = ep.Model()
    S, I1, I2, R = model.compartments(S=0.98, I1=0.01, I2=0.01, R=0)
    infections = [(S, I1, 0.6 * S * I1), (S, I2, 0.5 * S * I2)]
    others = [(I1, S, 0.2 * I1), (I2, R, 0.2 * I2), (R, S, model.delayed(0.2 * I2, length, history=0))]
    return write(model, "flows", [I1, I2], infections=infections, others=others)


def test_a_resident_that_cycles_is_said_to():
    check(ep.invasion_numbers(immunity_of_fixed_length(20), TWO), r0=[3, 2.5], invasion=[3 / 2.5, 2.5 / 3])
    with pytest.warns(UserWarning, match="Without `one` the model does not settle: it cycles about .* of `two`"):
        frame = ep.invasion_numbers(immunity_of_fixed_length(40), TWO)
    check(frame, r0=[3, 2.5], invasion=[3 / 2.5, 2.5 / 3])


def test_an_invader_that_grows_by_a_delay_is_said_to():
    model = ep.Model()
    S, I1, I2 = model.compartments(S=0.98, I1=0.01, I2=0.01)
    infections = [(S, I1, 0.1 * S * I1), (S, I2, 0.4 * S * I2)]
    others = [(I1, S, 0.2 * model.delayed(I1, 10)), (I2, S, 0.2 * I2)]
    write(model, "flows", [I1, I2], infections=infections, others=others)
    with pytest.warns(UserWarning) as caught:
        ep.invasion_numbers(model, TWO)
    assert any("`one` is 0.25, yet a few cases grow" in str(warning.message) for warning in caught)


def test_time_and_impulses_are_treated_as_for_r0():
    model = competing(3, 2)
    model.flow(model["S"], model["I1"], 0.022 * model.t * model["S"] * model["I1"])
    with pytest.warns(UserWarning, match="ep.invasion_numbers holds them as they are at t = 0"):
        check(ep.invasion_numbers(model, TWO), r0=[3, 2], invasion=[1.5, 2 / 3])
    check(ep.invasion_numbers(model, TWO, at={"t": 10}), r0=[4, 2], invasion=[2, 0.5])
    model.impulse({"S": -0.1 * model["S"]}, every=10)
    with pytest.warns(UserWarning, match="leaves out the impulses on `S`"):
        ep.invasion_numbers(model, TWO, at={"t": 10})


# Arguments


@pytest.mark.parametrize("name", ["at", "strains", "model"])
def test_a_control_may_have_the_name_of_an_argument(name):
    model = competing(3, 2)
    model.flow(model["I1"], model["R"], model.control(name, 0, 1) * model["I1"])
    check(ep.invasion_numbers(model, TWO, **{name: 0.055}), r0=[2.4, 2], invasion=[1.2, 2 / 2.4])


@pytest.mark.parametrize(
    ("strains", "message"),
    [
        (["I1", "I2"], "must be a dict of their compartments"),
        ({"one": ["I1", "I2", "C"]}, "at least two strains"),
        ({"one": "I1", "two": []}, "The list of `two` is empty"),
        ({"one": "I1", "two": "S"}, "`S` in the list of `two` is not infected"),
        ({"one": "I1", "two": "I22"}, "`I22` in the list of `two` is not a state"),
        ({"one": "I1", "two": None}, "`None` in the list of `two` is not a state"),
        ({"one": "I1", None: "I2"}, "named by text or a whole number"),
        ({"one": "I1", "two": "I1"}, "`I2`, `C` belongs to no strain"),
        ({"one": ["I1", "I2"], "two": "I2"}, "`two` has no compartment of its own"),
        ({"one": ["I1", "C"], "two": "I2"}, "`C` is listed under `one` only, but carries `two` too"),
    ],
)
def test_bad_lists_are_refused(strains, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.invasion_numbers(co_infection("flows"), strains)


def test_a_compartment_that_either_strain_fills_is_refused():
    model = competing(3, 2)
    model.infected("I1", "I2", "R")
    with pytest.raises(ep.ModelError, match="`R` belongs to no strain"):
        ep.invasion_numbers(model, TWO)
    with pytest.raises(ep.ModelError, match="`R` is listed under several strains, but `one` alone fills it"):
        ep.invasion_numbers(model, {"one": ["I1", "R"], "two": ["I2", "R"]})


def test_a_strain_that_is_left_out_is_refused():
    with pytest.raises(ep.ModelError, match="`I3` belongs to no strain"):
        ep.invasion_numbers(competing(2, 4, 3), TWO)


def test_states_in_at_choose_a_disease_free_equilibrium():
    model = superinfection("flows", 1.5, 4, onto2=0.7)
    expected = ep.invasion_numbers(model.with_values(S=1.98), TWO)
    check(ep.invasion_numbers(model, TWO, at={"S": 2}), r0=[3, 8], invasion=list(expected["invasion"]))
    with pytest.raises(ep.ModelError, match="At those given, `S` is not at rest"):
        ep.invasion_numbers(competing(3, 2), TWO, at={"S": 0.5})


def test_very_many_strains_get_one_warning():
    r0s = np.arange(2, 8)
    with pytest.warns(UserWarning, match="not every combination") as caught:
        frame = ep.invasion_numbers(competing(*r0s), {k + 1: f"I{k + 1}" for k in range(6)})
    check(frame, r0=r0s, invasion=[*r0s[:-1] / 7, 7 / 6])
    assert len(caught) == 1
