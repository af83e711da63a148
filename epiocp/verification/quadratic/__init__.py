"""The quadratic model of the cost around a policy, and the most that it says could be gained.

Read `_quadratic_model` first.

    _changes, _terms            the model's unknowns, and its first-order terms and trust region
    _densities                  the multipliers with which its Hessian is taken
    _working_set                the part of the model that may matter, as a quadratic program
    _interior_point, _algebra   the solution of that program
    _first_order                a bound on the gain, for a model that is too large to solve
    _step                       the result, and where in time its gain lies
"""
