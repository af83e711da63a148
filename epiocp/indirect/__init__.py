"""The indirect method: Pontryagin's conditions, solved by forward-backward sweeps.

It is a cross-check on the direct method, so it has its own integrator, optimiser, starts and steps. The two share only
the model and the verdict on a finished policy, which `_verdict.py` alone asks for.

Read `_solve.py` first. Each loop below calls the next:

- `_solve.py` tries each start (`_starts.py`), and reports the best extremal (`_report.py`).
- `_final_time.py` compares the ranges of a free final time between breaks.
- `_switching.py` finds the switches of bang-bang controls, if there are any.
- `_refine.py` shortens the steps until the estimated error (`_extremal.py`) and the verdict allow.
- `descent/` updates the multipliers and the controls on fixed steps.
- `passes/` makes one sweep: the states forward, and the costates backward.
- `hamiltonian/` evaluates and minimises H at single instants.

`_residuals.py` stands apart: it measures how well a solution by either method meets the conditions.
"""
