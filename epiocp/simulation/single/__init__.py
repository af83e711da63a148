"""One policy, integrated accurately. From the top down:

- `_integrate.py`, to be read first, chooses the segments, and halves them until the samples resolve the trajectory.
- `_march.py` crosses them in turn, and applies the impulses. `_delayed.py` does so for a problem with delays.
- `_stepper.py` crosses one, by the cheapest method that can: those of `_one_step.py`, or that of `_lsoda.py`.
- `_stall.py` says why none could, and `_underflow.py` warns of a state that was too small to follow.

`_policy.py` reads the controls that a user gives: as numbers, series or functions by `_open_loop.py`, and as feedback
by `_rule.py`, which runs `_closed_loop.py`.
"""
