"""R0 in closed form. Read `_formula.py` first."""
