"""Repeated sweeps on fixed steps, until the controls minimise the Hamiltonian and the constraints hold.

`_multipliers.py` is the outer loop, over the constraints' multipliers. `_descent.py` is the inner one, over the
controls and the free times and values, which `_unknowns.py` lays out as one vector.
"""
