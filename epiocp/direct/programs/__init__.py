"""The nonlinear program on one mesh, and its solution by IPOPT. Read `_program.py` first.

    _layout.py         what a program is built from, and what it gives back
    _scaled.py         the units of its unknowns and rows
    _reduced.py        the reduced form, with `_trajectories.py` for its states and `_compression.py` for its limits
    _statement.py      what IPOPT is asked to minimise, with `_start.py` for where it starts
    _ipopt.py          IPOPT's options and statuses, with `_branches.py` for their choice and `_callbacks.py` for calls
    _postprocess.py    from IPOPT's last point to an `Iterate`

The "decisions" are the unknowns that are not states. The "limits" are the rows that are not collocation equations.
"""
