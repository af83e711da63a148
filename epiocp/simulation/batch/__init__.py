"""Many policies or parameter values, the members of a batch, integrated side by side.

Each member has a lane, which is its place on the last axis of every array. One call of the equations serves all the
lanes, and each takes explicit Runge-Kutta steps of its own size. A member that is too stiff for that is dropped from
its lane, and finished alone by `single/`. The segments are the caller's: nothing here halves them for interpolation.

Read `_batch.py` first. `_integrator.py` takes the lanes through the segments, and `_runge_kutta.py` across one of them,
by the steps of `_step.py`. `_own_edges.py` is for members that cannot share their segments.
"""
