"""A problem on a mesh, as a nonlinear program with exact derivatives. The solver and the verdict both build on it.

The method is direct collocation at Radau points. Nothing is solved here. Read `_transcription` first.

    _radau, _mesh        the scheme on one interval, and the intervals
    _discretisation      the choices that make a program of a problem, and the numbering of its unknowns and rows
    _assembly, _kernels  the program's rows, from functions of one point that CasADi differentiates
    _nlp, _sparse        the program's values and sparse derivatives
    _spline, _decisions  the controls as splines, and all that is chosen as one vector

The other modules each add one feature: path constraints (`_checks`), switches (`_arcs`, `_motion`), `_corners`,
`_delays`, and many variants at once (`_members`).

An array "by point" is (intervals, degree + 1, ...). A "limit" is a row of the program that is neither a collocation
equation nor the objective, and its "excess" is its value, which is positive where it is broken.
"""
