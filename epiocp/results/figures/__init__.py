"""Figures of trajectories, and the parts that every other figure shares. Read `_trajectory_plot` first."""
