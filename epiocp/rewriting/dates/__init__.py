"""Dates that depend on parameters, free ones too, as phase boundaries that move."""
