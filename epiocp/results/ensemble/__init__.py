"""An ensemble: one policy simulated under many draws of the uncertain values.

Read `_data.py` first: it is the record, which does not know how its runs were made. `_prepare.py` and `_simulate.py`
make them by integrating the draws in batches. `_evaluate.py`, `_reduce.py` and `_plot.py` read the record, and
`_ensemble.py` is the front that users get.
"""
