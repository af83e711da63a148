"""Descents from many starts, and the record of the valleys in which they end.

Read `_multistart.py` first. Further starts come from basin hopping (`_hops.py`), from the chord of a concave cost
(`_chord.py`), and from the other windows of a free final time (`_window_walk.py`).
"""
