"""One local optimisation: from a start, IPOPT solves a coarse program, in a few dozen values of each control.

Read `_descent.py` first. `_coarse_layout.py` makes its mesh, `_forms.py` chooses between the full and the reduced
program, and `_first_pass.py` hands its solution on to refinement.
"""
