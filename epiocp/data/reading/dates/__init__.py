"""Step 3: find the date of each row, or of each heading in a wide table. Read `_find.py` first.

1. `_choice.py` chooses among the columns that could date the rows. Their cells become stamps (`../cells/_stamps.py`).
2. `_calendar.py` turns the stamps into days. It settles for the whole column what one cell leaves open: missing years
   and centuries (`_years.py`), the system of weeks (`_weeks.py`), and the order of day and month (`_order.py`).
3. `_period_length.py` says whether each day begins a week or a month.
"""
