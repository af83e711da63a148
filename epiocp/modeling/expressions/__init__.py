"""Symbolic expressions and constraints, and the numbers and dates that go into them.

Read `_expression` first, which builds the graph. `_graph` walks it, `_algebra` rewrites it, `_evaluate` gives its value
and `_text` prints it. `_latex_names`, `_latex_notation` and `_latex_layout` are what all LaTeX output shares.
"""
