"""The same problems in yapss, with its automatic first and second derivatives."""

import warnings

import numpy as np
import yapss
from equations import intervals
from yapss.math import exp


def solve(spec, start, settings):
    phases, n, m = len(spec.breaks) - 1, len(spec.initial), len(spec.upper)
    jump = spec.jump or (1,) * n
    links = n * (phases - 1)
    ocp = yapss.Problem(name="peer", nx=[n] * phases, nu=[m] * phases, nq=[1] * phases, nd=links + bool(spec.eradicate))

    def objective(arg):
        total = sum(arg.phase[p].integral[0] for p in range(phases))
        arg.objective = total + arg.phase[phases - 1].final_time ** 2 if spec.free else total

    def continuous(arg):
        for p in arg.phase_list:
            phase = arg.phase[p]
            rates, cost = spec.rates(list(phase.state), list(phase.control), spec.contact(p, phase.time, exp))
            phase.dynamics[:] = rates
            phase.integrand[0] = cost

    def discrete(arg):
        rows = [
            arg.phase[p + 1].initial_state[i] - jump[i] * arg.phase[p].final_state[i]
            for p in range(phases - 1)
            for i in range(n)
        ]
        if spec.eradicate:
            rows.append(sum(arg.phase[phases - 1].final_state[i] for i in spec.eradicate))
        arg.discrete = rows

    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    if links or spec.eradicate:
        ocp.functions.discrete = discrete
        ocp.bounds.discrete.lower[:links] = ocp.bounds.discrete.upper[:links] = 0
        ocp.bounds.discrete.upper[links:] = 1
        ocp.scale.discrete[:links] = np.tile(start.state_scale, phases - 1)

    for p, (times, states) in enumerate(start.phases):
        bounds, guess, scale = ocp.bounds.phase[p], ocp.guess.phase[p], ocp.scale.phase[p]
        bounds.initial_time.lower = bounds.initial_time.upper = spec.breaks[p]
        bounds.final_time.lower, bounds.final_time.upper = spec.free or (spec.breaks[p + 1],) * 2
        bounds.control.lower[:], bounds.control.upper[:] = 0, spec.upper
        guess.time, guess.state = times, states
        guess.control = np.tile(start.controls[:, None], len(times))
        scale.state[:] = scale.dynamics[:] = start.state_scale
        scale.control[:], scale.integral[:] = start.control_scale, start.cost_scale
        if settings.get("effort") is not None:
            guess.integral = [start.costs[p]]
            scale.time = float(spec.breaks[p + 1] - spec.breaks[p])
    ocp.bounds.phase[0].initial_state.lower[:] = ocp.bounds.phase[0].initial_state.upper[:] = spec.initial
    ocp.scale.objective = start.cost_scale / settings.get("weight", 1)

    if "degree" in settings:
        ocp.spectral_method = settings["points"]
        for mesh, count in zip(ocp.mesh.phase, intervals(spec, settings), strict=True):
            mesh.collocation_points, mesh.fraction = (settings["degree"],) * count, (1 / count,) * count
    for name, value in {"print_level": 0, "sb": "yes", "timing_statistics": "no", **settings.get("ipopt", {})}.items():
        setattr(ocp.ipopt_options, name, value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a failure is reported as NaN
        solution = ocp.solve()
    return float(solution.objective) if solution.nlp_info.ipopt_status in (0, 1) else float("nan")
