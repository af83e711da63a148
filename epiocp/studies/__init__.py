"""Studies: many solves or simulations of one problem.

- `sweep/`: the optimum at each point of a grid of values.
- `uncertainty/`: draws of uncertain values, one policy simulated under each, and which values matter.
- `decisions/`: the best subset of the controls, and one plan for all the draws.
- `crosscheck/`: the direct method against the indirect one.
- `running/`: the warm starts, workers and checkpoints that the others share.

Studies pass `SolutionData` among themselves, and wrap a `Solution` only where a user gets one.
"""
