"""The catalogue's optima, from dense Radau collocation confirmed by a Runge-Kutta Pontryagin sweep."""

CATALOG = {
    "seiqrs": {
        "cost": 1.174143428,
        "uncontrolled_cost": 1.495174422,
        "costates_at_start": {"S": 0.362278, "E": 3.40076, "I": 6.12648, "Q": 0.0214896, "R": 0.0941094},
    },
    "seir_unreported": {
        "cost": -17483.19748,
        "uncontrolled_cost": -11555.69812,
        "costates_at_start": {
            "S": -0.0693895,
            "E": -86.9885,
            "I": -115.575,
            "I_r": -87.5285,
            "I_u": -107.799,
            "R_r": -90.0,
            "R_u": 0.0,
        },
    },
    "seqirs": {
        "cost": 4.807975021,
        "uncontrolled_cost": 6.247271342,
        "costates_at_start": {"S": 3.52106, "E": 2.41657, "Q": 2.3453, "I": 2.07949, "R": 2.52103},
    },
    "seir_saturated": {
        "cost": 0.08197065075,
        "uncontrolled_cost": 0.2127857059,
        "costates_at_start": {"S": 4.46293e-05, "E": 2.95679, "I": 1.15941, "R": 1.58816e-05},
    },
    "sqeiar": {
        "cost": 20071.13328,
        "uncontrolled_cost": 118979.3876,
        "costates_at_start": {"S": 1.41189, "Q": 0.0, "E": 6.54148, "I": 1.58377, "A": 7.02931, "R": 0.0},
    },
    "sqeiar_free_time": {"cost": 20985.03485, "final_time": 29.57645},
    "sqeiar_impulsive": {
        "cost": 34058.62758,
        "uncontrolled_cost": 382095.9506,
        "costates_at_start": {"S": 2.24398, "Q": 0.0, "E": 13.8628, "I": 2.76141, "A": 14.7652, "R": 0.0},
    },
    "sqeiar_impulsive_free_time": {"cost": 37328.9049, "final_time": 54.0},
    "sqeiar_ebola": {
        "cost": 79133.97277,
        "uncontrolled_cost": 442749.6365,
        "costates_at_start": {"S": 3.4293, "Q": 0.0, "E": 46.9107, "I": 8.60321, "A": 36.3535, "R": 0.0},
    },
    "sqeiar_influenza": {
        "cost": 16996.64346,
        "uncontrolled_cost": 133032.4503,
        "costates_at_start": {"S": 1.22472, "Q": 0.0, "E": 4.32118, "I": 1.33056, "A": 6.20768, "R": 0.0},
    },
}
FIXED_TIME = [name for name, optimum in CATALOG.items() if "final_time" not in optimum]
FREE_TIME = [name for name in CATALOG if name not in FIXED_TIME]
AGE_GROUPS_COST = 16_165_076.2
# By beta, from benchmarks/dose_sharing_reference.py.
DOSE_SHARING_COSTS = {0.024: 1213.43493, 0.04: 7803.17674}
# By the sweep at tol=1e-9, and confirmed by collocation.
LATE_VACCINE_COST = 2_036_164.470
