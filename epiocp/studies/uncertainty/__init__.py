"""Draws of uncertain values, the ensemble of their outcomes, and which values matter."""
