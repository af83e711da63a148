"""The autonomous system x' = f(x; u, p) that a model becomes when time and the controls are held constant.

R0 and equilibria are properties of that system. Read `_freeze.py` first, which builds it, and then `_system.py`.

Delays are dealt with here, so that the other analyses need not know of them. `_delay_free.py` gives a model without
delays that has the same equilibria and R0. Only stability differs, and `_delay_system.py` reads it from the
characteristic roots, behind the same methods as a system without delays has.
"""
