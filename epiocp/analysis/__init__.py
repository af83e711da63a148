"""What can be said of a model without solving a problem.

- `autonomous/` freezes a model into an autonomous system x' = f(x; u, p), and gives its conservation laws and spectra.
- `reproduction/` finds that system's disease-free equilibrium, and R0 there by the next-generation matrix.
- `equilibria/` finds all its equilibria, and follows them as a value changes.
- `invasion/` takes each strain's reproduction number at the equilibria of the others.
- `optimality/` stands apart: it writes out Pontryagin's conditions for a problem.

Each of the first four imports only those listed before it.
"""
