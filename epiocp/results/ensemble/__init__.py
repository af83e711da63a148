"""An ensemble: one policy simulated under many draws of the uncertain values.

Read `_data.py` first: it is the record, which does not know how its runs were made. `_prepare.py` and `_simulate.py`
make them by integrating the draws in batches. `_evaluate.py` and `_reduce.py` read the record, `_plot.py` draws its
bands and `_each_plot.py` its single draws, and `_ensemble.py` is the front that users get.
"""
