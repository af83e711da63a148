"""Solving many variants of one problem: in chains of warm starts, on workers, and with a checkpoint."""
