"""Maximum-likelihood estimates of a model's values from reports. Read `fit`, in `data/_fit.py`, first.

    the question   `_arguments` reads what is estimated and observed, and `_observations` reads the data
    the misfit     `_predictor` simulates, `_derivatives` differentiates, `_noise` gives the likelihood, and
                   `_objective` joins them into a least-squares problem that it solves locally
    the best fit   `_search` screens a sample, improves its best points by `_rough`, and polishes them
    how sure       `_uncertainty` has the covariance, `_profile` the intervals, `_draws` the random draws, and
                   `_checks` the warnings
    the result     `_result` is what users get, with its figure in `_plot` and its later problems in `_onward`

Everywhere, the unknowns are a vector z in units of `Predictor.scales`, and `points` has one such vector in each row.
"""
