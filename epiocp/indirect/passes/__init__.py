"""One sweep of a given policy: the states forward, the costates backward, and what follows from them.

Read `_sweep.py` first. `_grid.py` has its steps, and `_runge_kutta.py` takes them. `_delays.py` has what delays add.
Arrays along a trajectory are (steps, 3, columns): each step carries its values at its start, its middle and its end.
"""
