"""The disease-free equilibrium: where the model comes to rest if its whole population starts susceptible.

Read `_equilibrium.py` first. The rest of the analysis knows the search only through its two results:
`disease_free_equilibrium` for one system, and `disease_free_batch` for many sets of numbers. `_susceptibles.py`
gives the start, from the graph of `_moves.py`, and `_pseudo_transient.py` goes from there to rest.
"""
