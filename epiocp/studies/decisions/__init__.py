"""Choosing a plan.

`_strategies.py` finds the optimum with each subset of the controls that `_choices.py` lists, and ranks those by
cost-effectiveness. `robust/` finds one plan for all the draws of the uncertain values.
"""
