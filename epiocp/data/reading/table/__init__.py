"""Step 2: find the table in a text, and select its rows. Read `_table.py` first.

1. `../layout/` works out from the first rows how the table is laid out.
2. `_gather.py` parses the rest block by block. To save memory, `_filter.py` drops most of the rows that `where`
   cannot select.
3. `_selection.py` applies `where` to what is left.
"""
