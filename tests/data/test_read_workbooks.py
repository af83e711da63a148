"""Workbooks and their sheets. All the counts are made up."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if name == "Merged":
            sheet.merge_cells("A2:A3")
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_workbooks():
    first, second = dt.datetime(2022, 5, 3), dt.date(2022, 5, 4)
    cases = [["Cases, by day"], [], [None, "date", "n", "rate"], [None, first, 4, 1.234], [None, second, 9, 2]]
    merged = [["place", "date", "n"], ["A", first, 1], [None, second, 2], ["B", first, 50]]
    frame = ep.read_cases(workbook(About=[["Read me", 2022]], Cases=cases))
    assert frame.to_dict("list") == {"n": [4, 9], "rate": [1.234, 2]}
    assert frame.index[0] == first
    assert ep.read_cases(workbook(Cases=cases, Merged=merged), {"place": "A"}, sheet="merged")["n"].tolist() == [1, 2]
    for sheet, message in [(None, "`Cases` and `Merged`.*sheet="), ("Case", "did you mean `Cases`"), (2, "no sheet 2")]:
        with pytest.raises(ep.DataError, match=message):
            ep.read_cases(workbook(Cases=cases, Merged=merged), sheet=sheet)


def test_an_opendocument_sheet():
    def row(*cells):
        tags = (f'<table:table-cell office:value-type="string" office:string-value="{cell}"/>' for cell in cells)
        return f"<table:table-row>{''.join(tags)}</table:table-row>"

    rows = row("date", "n") + row("2022-05-03", 4) + row("2022-05-04", 9)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Cases">{rows}</table:table>')
    assert ep.read_cases(io.BytesIO(file.getvalue()))["n"].tolist() == [4, 9]
