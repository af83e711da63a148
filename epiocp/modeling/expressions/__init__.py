"""Symbolic expressions and constraints, and the numbers and dates that go into them. Read `_expression` first."""
