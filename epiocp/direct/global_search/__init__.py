"""The search for the best local optimum: screen simple policies, descend from the best, and refine what could win.

Read `_search.py` first. Each folder imports only those listed before it, and `_settings.py`.

- `screening/` simulates simple policies, and chooses the starts.
- `descent/` solves a coarse program from one start.
- `multistart/` decides from which further starts to descend.

`_answers.py` compares the refined answers. Where the search finds nothing, `_feasibility.py` looks for any feasible
policy by way of `_elastic.py`, and `_diagnosis.py` says why there is no solution.
"""
