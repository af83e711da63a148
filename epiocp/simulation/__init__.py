"""Integration of a given policy, independent of how it was found.

`Problem.simulate` reads the user's controls by `single/_policy.py`, and calls `simulate` in
`results/_trajectory_data.py`. That integrates by `resolve` in `single/_integrate.py`, and adds the terminal cost.
Read `_piecewise.py` first, for the form of the result, and then `resolve`.

- `single/` integrates one policy accurately, and `batch/` many at once. Both take their equations from `_segment.py`.
- `_events.py` finds brief events beforehand, so that no step passes over one.
- `_delays.py` turns delays into inputs, and `_method_of_steps.py` integrates with those.
- `_audit.py` measures how well a trajectory keeps the constraints, and `_faults.py` finds errors of modelling in it.
- `_settings.py` has the thresholds.

The words used here:

- A *phase* is a stretch of time in which the equations are smooth. The phases meet at the schedule's *breaks*.
- A *segment* is part of a phase, between two *edges*. A trajectory is one polynomial on it, kept as *samples* at
  Chebyshev points. An integrator *crosses* a segment by as many steps as it needs.
- A *run* is an integrated policy: the samples of the states, and of the running cost so far.
- A *compartment* is a state that cannot be negative. It is in a *trough* while it is far below both its earlier and
  its later values, as the infected are between two waves.
- A state's *floor* is the value below which its error is absolute, and not relative.
- The *slack* is the distance within which two times are the same.
- At a break a value has two sides. An argument `inside`, which `evaluate` calls `regime`, is a time on the side wanted.
"""
