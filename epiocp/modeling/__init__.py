"""Expressions, models and the frozen problem."""
