"""What the text of a cell can mean: a number, a date, a week or month, or a telling word in a heading.

A cell such as 1.234 or 01/02/2020 has several "readings". Here all of them are listed, and the later steps choose
among them from the rest of the file. Read `_numbers.py` and `_dates.py` first. `_distinct.py` lets those steps read
each distinct cell of a column only once.
"""
