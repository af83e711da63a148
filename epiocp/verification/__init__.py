"""The verdict on a policy: whether it keeps the constraints, and how much a better one near it could save.

It imports no solver. Read `_verdict` first: it has the steps in order, and each is a module.

    _replay                       the policy's true cost and breaches, by simulation
    _expansion, _expansion_mesh   the first derivatives along that replay
    quadratic/                    the quadratic model, and the most that it could gain
    _confirmation                 the model's step, tried by simulation
    _gap, _hamiltonian            what changes too brief for the model could gain
    _error                        the sum of those terms, and a check of the integrator

`_together` judges many variants of a smooth problem at once. `_impossible` shows that a problem has no optimum.
`_settings` has the thresholds, and `collocation/__init__.py` the words for meshes, limits and controls.

A "gain" is a fall in the cost. The "estimate" is the caller's guess at the multipliers. A "breach" is a constraint's
worst excess, and its "violation" is that as a multiple of what is allowed, so that a policy is feasible up to 1.
"""
