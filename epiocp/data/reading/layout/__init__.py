"""How a table is laid out, judged from its first rows. This is the first half of step 2. Read `_layout.py` first.

1. `_rows.py` finds the separator, and splits the text into rows of cells.
2. `_wide_header.py` looks for a header of dates, and `_long_header.py` for a header of names.
3. `_date_columns.py` tells which columns hold dates or their parts.

Given the layout, `_row_kinds.py` tells whether any later row is data.
"""
