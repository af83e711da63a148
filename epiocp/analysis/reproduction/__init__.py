"""The basic reproduction number, by the next-generation matrix (van den Driessche and Watmough 2002).

1. Freeze the model into an autonomous system (`autonomous/_freeze.py`).
2. Find its disease-free equilibrium (`disease_free/`).
3. Linearise the equations of the infected there, as y' = (F - V) y, where F holds the new infections.
4. R0 is the spectral radius of F V⁻¹ (`_radius.py`).
5. Check that it is a threshold for stability (`_verdict.py`), and say what is in doubt (`_doubts.py`).

Which flows count as new infections is decided in `autonomous/_infections.py`. Delays are removed in step 1.

Read `_next_generation.py` first, which has steps 2 to 5 in one function. The public functions are in
`_reproduction.py` and `_r0_map.py`. The other files give R0's derivatives, its formula, its values over many sets of
numbers at once, and its counterpart along a trajectory. `periodic/` has R0 under seasons and impulses.
"""
