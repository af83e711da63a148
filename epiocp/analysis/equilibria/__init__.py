"""The equilibria of an autonomous system, their stability, and their branches as a value changes.

For `ep.equilibria`, read `_multistart.py` first. It runs Newton's method (`_newton.py`) from many starts on each face
of the non-negative orthant (`_faces.py`), and judges each root by its spectrum.

For `ep.bifurcation`, read `_branches.py` first. It follows those equilibria by pseudo-arclength continuation
(`_continuation.py`, on the equations of `_branch_equations.py`), locates the points at which an eigenvalue crosses the
imaginary axis (`_bifurcation_points.py`), and switches branches at the transcritical ones.
"""
