"""Choosing a plan.

`_strategies.py` finds the optimum with each subset of the controls, and ranks those by cost-effectiveness. `robust/`
finds one plan for all the draws of the uncertain values.
"""
