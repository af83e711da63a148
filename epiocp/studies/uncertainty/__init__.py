"""Uncertainty analysis, in the three steps that a user takes.

1. `_sample.py` draws the uncertain values, by Latin hypercube.
2. `_ensemble.py` shares the draws among processes. `epiocp/results/ensemble/` simulates them and holds the result.
3. `_prcc.py` says which values matter, by the partial rank correlations of `_rank_correlation.py`.
"""
