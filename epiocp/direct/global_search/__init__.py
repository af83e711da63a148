"""The search for the best local optimum: screen simple policies, descend from the best, and refine what could win.

Read `_search.py` first. Each room imports only those listed before it, and `_settings.py`.

- `screening/` simulates simple policies, and chooses the starts.
- `descent/` solves a coarse program from one start.
- `multistart/` decides from which further starts to descend.

Where the search finds nothing, `_feasibility.py` looks for any feasible policy, and `_diagnosis.py` says why.
"""
