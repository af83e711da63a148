"""Trajectories, solutions, their figures and their files.

The solvers return a `TrajectoryData` or a `SolutionData`, and users get them behind the thin fronts `Trajectory` and
`Solution`. Read `_trajectory_data` first, which also has `simulate`: from a policy to its trajectory and cost.
Figures (`figures/`) and files (`storage/`) are made from the data, and know nothing of the fronts. `ensemble/` holds
many trajectories under one policy.
"""
