"""A problem on a mesh, as a nonlinear program with exact derivatives. The solver and the verdict both build on it.

The method is direct collocation at Radau points. Nothing is solved here. Read `_transcription` first.

    _radau, _mesh        the scheme on one interval, and the intervals
    _discretisation      the choices that make a program of a problem, and the numbering of its unknowns and rows
    _assembly, _kernels  the program's rows, from functions of one point that CasADi differentiates
    _nlp, _sparse        the program's values and sparse derivatives
    _spline, _decisions  the controls as splines, and all that is chosen as one vector

The other modules each add one feature: path constraints (`_checks`), switches (`_arcs`, `_motion`), `_corners`,
`_delays`, and many variants at once (`_members`).

These words are used here, and by the solver and the verdict:

    point       the start of an interval, or one of its nodes. An array "by point" is (intervals, degree + 1, ...).
    piece       a stretch of time on which each control is one polynomial. It has one interval or more.
    numbers     the vector `p`: the parameters and initial values, and last the final time
    course      the numbers, the states and the controls of one trajectory
    limit       a row of the program that is neither a collocation equation nor the objective
    excess      the value of a limit or a constraint, which is positive where it is broken
    check       an instant at which a path constraint is imposed
    price       the multiplier of a constraint. That of a path constraint is the sum of the "masses" at its checks.

A control is "held" if it is constant in each period of its `hold`, and otherwise "gradual" if it has a `max_change`.
With neither, and with room between its bounds, it is "pointwise". A pointwise control is "regular" if the Hamiltonian
is strictly convex in it.
"""
