"""The same optimum, however the problem is written. EPIOCP_SEED draws other units."""

import os
import zlib
from functools import partial

import pytest
from hard_cases import CASES
from references import AGE_GROUPS_COST, CATALOG, DOSE_SHARING_COSTS
from restatements import SECONDS, YEARS, in_units, random_units, with_bounds_as_constraints

import epiocp as ep

SEED = int(os.environ.get("EPIOCP_SEED", 0))
COSTS = {name: optimum["cost"] for name, optimum in CATALOG.items()}
COSTS |= {"seir_age_groups": AGE_GROUPS_COST, "dose_sharing": DOSE_SHARING_COSTS[0.024]}
OPTIMA = {name: (partial(ep.load, name), cost, 1e-6) for name, cost in COSTS.items()}
OPTIMA |= {name: case[:3] for name, case in CASES.items()}
FORMS = [("seconds", "bounds"), ("years", "bounds"), ("years", "constraints"), ("seconds", "constraints")]
# To be quick, the problems take the forms in turn: two each for the papers', and one for the rest. Four seeds try all.
TRIALS = [
    (name, *FORMS[(i + SEED + shift) % 4])
    for i, name in enumerate(OPTIMA)
    for shift in ((0, 2) if name in CATALOG else (0,))
]


def units_for(problem, name, time):
    return random_units(
        problem, [SEED, zlib.crc32(f"{name} {time}".encode())], {"seconds": SECONDS, "years": YEARS}[time]
    )


@pytest.mark.parametrize(("name", "time", "limits"), TRIALS)
def test_the_same_optimum(name, time, limits):
    build, cost, rtol = OPTIMA[name]
    problem = build()
    units = units_for(problem, name, time)
    restated = in_units(problem, units)
    solution = (with_bounds_as_constraints(restated) if limits == "constraints" else restated).solve(time_limit=60)
    assert solution.status == "optimal"
    assert solution.cost / units.cost == pytest.approx(cost, rel=rtol)
    if end := CATALOG.get(name, {}).get("final_time"):
        assert solution.final_time / units.time == pytest.approx(end, abs=2e-3)


@pytest.mark.parametrize("name", ["seir_unreported", "sqeiar_impulsive", "sir_lockdown_budget", "tb_two_strain"])
def test_a_restated_problem_is_the_same_problem(name):
    problem = OPTIMA[name][0]()
    units = units_for(problem, name, "seconds")
    policy = dict.fromkeys(problem._definition.controls, 0.06)
    before = problem.simulate(**policy)
    after = in_units(problem, units).simulate(**{name: u * units.symbols[name] for name, u in policy.items()})
    assert after.cost / units.cost == pytest.approx(before.cost, rel=1e-7)
    for state in problem._definition.states:
        assert after.to_frame()[state].iloc[-1] / units.symbols[state] == pytest.approx(
            before.to_frame()[state].iloc[-1], rel=1e-6
        )
