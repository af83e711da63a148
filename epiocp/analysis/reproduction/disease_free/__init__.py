"""The disease-free equilibrium."""
