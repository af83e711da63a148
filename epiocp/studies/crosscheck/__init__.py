"""`ep.compare`: one problem solved by collocation and by the Pontryagin sweep, which share no numerics.

Read `_compare.py` first. `_gaps.py` measures how far apart the two solutions are, and whether `tol` explains that.
"""
