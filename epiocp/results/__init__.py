"""Trajectories, solutions, their plots and their files."""
