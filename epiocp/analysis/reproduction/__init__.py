"""R0 by the next-generation matrix: its value, its formula, its sensitivities and its maps."""
