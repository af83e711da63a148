"""Many solves at once: sweeps, strategies and the comparison of methods."""
