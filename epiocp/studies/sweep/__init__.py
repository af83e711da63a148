"""`ep.sweep`: one problem solved at each point of a grid of values.

Read `_sweep.py` first. It reads the grid (`_grid.py`), and leaves the solving to `../running/`.
`_plot.py` draws the result.
"""
