"""Case counts, and fitting models to them.

- `_read.py` has `read_cases`, whose steps are in `reading/`.
- `_fit.py` has `fit`, whose steps are in `fitting/`.
- `_periods.py` carries from the one to the other the fact that each date begins a week or a month.
"""
