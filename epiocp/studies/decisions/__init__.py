"""Choosing a plan: among strategies, and for all the draws at once."""
