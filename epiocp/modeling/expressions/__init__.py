"""Symbolic expressions and constraints, and the numbers and dates that go into them.

Read `_expression` first, which builds the graph. `_graph` walks it, `_algebra` rewrites it, `_evaluate` gives its value
and `_text` prints it.
"""
