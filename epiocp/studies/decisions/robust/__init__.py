"""`ep.robust`: one plan that keeps the constraints in every draw, at the least mean or worst cost.

This is the scenario approach. Several draws become one problem, a stack, with a copy of each state that they change
(`_stack.py`). Only the draws that matter are stacked (`_working_set.py`), and for a mean a few weighted draws stand in
for all (`_weights.py`). Read `_search.py` for the algorithm; `_robust.py` is the way in, and `_plan.py` the result.
"""
