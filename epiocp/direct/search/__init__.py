"""Starts, ranges of the final time, corners, recovery and diagnosis."""
