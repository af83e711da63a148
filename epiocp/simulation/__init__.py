"""Integration of a given policy, independent of how it was found.

The horizon is cut into segments, within which the equations are smooth. Each is sampled at Chebyshev points, so that a
trajectory is a piecewise polynomial. Read `_piecewise.py` for that form, and then `single/_integrate.py`.

- `single/` integrates one policy accurately, and `batch/` many at once. Both take their equations from `_segment.py`.
- `_events.py` finds brief events beforehand, so that no step passes over one.
- `_delays.py` turns delays into inputs, and `_method_of_steps.py` integrates with those.
- `_audit.py` measures how well a trajectory keeps the constraints, and `_faults.py` finds errors of modelling in it.
- `_settings.py` has the thresholds.
"""
