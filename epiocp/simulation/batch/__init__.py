"""Many policies or parameter values, the members of a batch, integrated side by side.

Each member has a lane, which is its place on the last axis of every array. One call of the equations serves all the
lanes, and each takes Runge-Kutta steps of its own size. A member that is too stiff for that is integrated alone.

Read `_batch` first. `_integrator` takes the lanes through the segments, and `_runge_kutta` across one of them.
`_own_edges` is for members that cannot share their segments.
"""
