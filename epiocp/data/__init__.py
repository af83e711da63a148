"""Case counts, and fitting models to them."""
