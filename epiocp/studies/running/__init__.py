"""Solving many variants of one problem, called points. Read `_run.py` first.

The points are put in chains of near neighbours (`_route.py`). Each chain is solved by warm starts and then checked
(`_chain.py`), in this process or on workers (`_remote.py`). Where a check fails, the better branch of local optima is
carried on (`_branches.py`). Each result is an event (`_state.py`), which a checkpoint writes at once.
"""
