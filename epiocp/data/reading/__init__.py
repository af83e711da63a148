"""From a published file to a frame of counts by date.

Read `read_cases` in `../_read.py` first. It runs from top to bottom as these steps:

1. Open the source (`source/`): a path, a URL, a stream or a workbook becomes blocks of text.
2. Find the table (`layout/`, `table/`): its separator, header and rows of data, and the rows that `where` selects.
3. Find the dates (`dates/`): the day of each row or heading, and the week or month that it begins.
4. Read the counts (`counts/`): the columns of numbers, as values.
5. Check them (`counts/`): warn of whatever would mislead, and sum the rows of each date.

`cells/` says what the text of a cell can mean, and serves every step. The steps are given the user's arguments as a
`Request`, and write what they skip, assume or doubt in a `Report`. What could be read in two ways is a `DataError`.

A table has one of three forms:

- long: a row for each date, or for each date and place, and a column for each thing counted;
- wide: a row for each place, with dates as the headings;
- a line list: a row for each case, read with `count=True`.
"""
