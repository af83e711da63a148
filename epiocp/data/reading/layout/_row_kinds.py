"""What a row below the header is: data, the header of another table, or something to skip."""

from __future__ import annotations

from ..cells._numbers import has_numbers, is_missing, is_withheld
from ..cells._stamps import may_be_dated
from ..cells._words import DATE_HEADING, TOTAL_LABEL
from ._layout import TableLayout
from ._notes import NOTE_START, is_note
from ._rows import count_filled

# As a label, this is Namibia's code, and not a missing value.
_NAMIBIA = "NA"


def is_data(cells: list[str], layout: TableLayout) -> bool:
    if _repeats_header(cells, layout):
        return False
    return _is_wide_data(cells, layout) if layout.is_wide else _is_long_data(cells, layout)


def _repeats_header(cells: list[str], layout: TableLayout) -> bool:
    # R's header is one cell short, as it has nothing over the names of the rows.
    return len(cells) >= len(layout.names) - 1 and cells == layout.header.cells[-len(cells) :]


def _is_long_data(cells: list[str], layout: TableLayout) -> bool:
    """Rows with numbers are data, dated or not, unless they are plainly a note or the sum of the others."""
    width = len(layout.names)
    if _is_dated(cells, layout):
        return has_numbers(cells) or not is_note(cells, width)
    is_undated_case = layout.is_line_list and len(cells) == width and count_filled(cells) >= width / 2
    if not is_undated_case and not has_numbers(cells):
        return False
    return not is_note(cells, width) and not any(map(TOTAL_LABEL.match, cells))


def _is_dated(cells: list[str], layout: TableLayout) -> bool:
    if max(layout.date_positions) >= len(cells):
        return False
    return bool(layout.date_candidates[0].stamp([cells[j] for j in layout.date_positions]))


def _is_wide_data(cells: list[str], layout: TableLayout) -> bool:
    """A row with counts, or a place whose counts are all missing; not a row of units or a footnote."""
    width = len(layout.names)
    first_date = layout.date_positions[0]
    counts = cells[first_date:]
    if has_numbers(counts):
        return len(cells) > width / 2 or not is_note(cells, width)
    if len(cells) < width or not all(is_missing(cell) or is_withheld(cell) for cell in counts):
        return False
    # A footnote that was padded with separators has only its first cell.
    if not any(cells[1:]):
        return False
    labels = [cell for cell in cells[:first_date] if cell == _NAMIBIA or not is_missing(cell)]
    return bool(labels) and not any(map(NOTE_START.match, labels))


def is_other_header(cells: list[str], layout: TableLayout) -> bool:
    """Another header among the data would put its rows under the wrong names or dates."""
    if "".join(cells).casefold() == "".join(layout.header.cells).casefold():
        return False
    date_cells = [cells[j] for j in layout.date_positions if j < len(cells) and cells[j]]
    if layout.is_wide:
        return _is_other_wide_header(cells, date_cells, layout)
    return _is_other_long_header(cells, date_cells, layout)


def _is_other_wide_header(cells: list[str], date_cells: list[str], layout: TableLayout) -> bool:
    if len(date_cells) < 2:
        return False
    # Cells such as 20200315 could be counts, unless they follow the same headings as in the first header.
    first_date = layout.date_positions[0]
    if all(map(str.isdecimal, date_cells)) and cells[:first_date] != layout.header.cells[:first_date]:
        return False
    return all(map(may_be_dated, date_cells))


def _is_other_long_header(cells: list[str], date_cells: list[str], layout: TableLayout) -> bool:
    if not date_cells:
        return False
    date_heading = layout.header.cells[layout.date_positions[0]]
    if date_cells[0] != date_heading and not DATE_HEADING.search(date_cells[0]):
        return False
    return count_filled(cells) > 1 and not has_numbers(cells) and not is_note(cells, len(layout.names))
