"""Reproduction numbers, equilibria and optimality systems."""
