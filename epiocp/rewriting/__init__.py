"""Problems with a feature that the solvers lack, rewritten as ones without it.

A rewriting makes a new `Definition`, has that solved, and maps the solution back. `_solve.py`, to be read first, lists
the rewritings in order. `_maximum.py` is the simplest, and `_shared.py` has what they all use.

Two modules are no rewritings. `_levels.py` refuses a kind of constraint before any solve, and `_judging.py` gives the
verdict on one problem's solution as a policy of another.
"""
