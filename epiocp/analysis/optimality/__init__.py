"""Pontryagin's conditions in symbols, as a paper prints them.

Read `_conditions.py` first. It derives them from the problem in SymPy (`_terms.py`), with the control laws from
`_laws.py`, and with what delays add from `_delays.py`. `_optimality.py` is the public front.

To print them, `_sections.py` writes the sentences and `_printer.py` the formulas, in the notation and the layout that
models have too (`modeling/expressions/_latex_*.py`). To check a user's own derivation, `_reading.py` parses it and
`_check.py` compares it.
"""
