"""Equilibria, their stability, and their branches as a value changes."""
