"""Steps 4 and 5: read the counts of the selected rows, check them, and sum the rows of each date.

1. `_read.py` gives the `Counts`, a number for each row and column. Read it first. `_long.py` tells the counts of a
   long table from its labels, and `_values.py` turns cells into numbers.
2. `_checks.py` warns of rows that are repeated, absent, or people rather than counts.
3. `_sums.py` adds the rows of each date. It leaves out rows that are totals of others (`_totals.py`), and warns of rows
   that count different things (`_measures.py`).
"""
