"""Series in Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from pandas.testing import assert_frame_equal

from markovbn import InputError, TooLargeError
from markovbn.timeseries import read_series

ROWS = [["t", "A", "B"], [0, 0, 1], [1, 1, 1], [2, 1, 0]]
VALUES = {"A": [0, 1, 1], "B": [1, 1, 0]}


def workbook(*sheets, merged=(), formats=None, epoch=WINDOWS_EPOCH):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {number}")
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
        for cell, code in (formats or {}).items():
            sheet[cell].number_format = code
    book.save(file)
    return io.BytesIO(file.getvalue())


def edited(old, new, shared=""):
    """The workbook of ROWS with a change to its sheet's XML, and with one shared text."""
    source, file = zipfile.ZipFile(workbook(ROWS)), io.BytesIO()
    link = '<Relationship Id="s" Type="x/sharedStrings" Target="/xl/texts.xml"/></Relationships>'
    with zipfile.ZipFile(file, "w") as target:
        target.writestr("xl/texts.xml", f"<sst><si><t>{shared}</t></si></sst>")
        for name in source.namelist():
            text = source.read(name).decode()
            if shared and name.endswith("workbook.xml.rels"):
                text = text.replace("</Relationships>", link)
            target.writestr(name, text.replace(old, new) if "worksheets/" in name else text)
    return io.BytesIO(file.getvalue())


def extended(rows, shared=""):
    return edited("</sheetData>", rows + "</sheetData>", shared)


def test_what_pandas_writes_comes_back():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(12, 3)), pd.Index(range(12), name="time"), list("ABT"))
    frame.to_excel(file := io.BytesIO())
    assert_frame_equal(read_series(io.BytesIO(file.getvalue()), binarize=False), frame)
    frame.T.to_excel(file := io.BytesIO(), startrow=2, startcol=1)
    assert np.allclose(read_series(io.BytesIO(file.getvalue()), binarize=False), frame)


def test_kinds_of_cells_and_the_choice_of_a_sheet():
    name = CellRichText("B ", TextBlock(InlineFont(b=True), '"x"'))
    rows = [["My data, 2024"], [], ["t", "A", name], [0, True, 1.25], [1, False], [2, "NA", 0]]
    found = read_series(workbook([["Notes"]], rows, [["=1+1"]]), binarize=False)
    assert list(found) == ["A", 'B "x"']
    np.testing.assert_array_equal(found, [[1, 1.25], [0, np.nan], [np.nan, 0]])
    for sheet in ("run 1", 2):
        assert len(read_series(workbook(rows, rows[:-1]), sheet=sheet, binarize=1)) == 2
    stored = (
        '<row><c><f>A4+1</f><v>3</v></c><c t="s"><v>0</v></c><c t="str"><f>""</f><v/></c></row>'
    )
    assert read_series(extended(stored, "on")).loc[3].fillna(7).tolist() == [1, 7]


@pytest.mark.parametrize(
    ("rows", "merged"),
    [
        (ROWS, ["B3:B4", "C2:C3"]),
        (ROWS, ["B3:C3"]),
        ([row[1:] for row in ROWS], ["A3:A4", "B2:B3"]),
        ([["My data"], *ROWS], ["A1:C1"]),
        ([ROWS[0], [], *ROWS[1:]], ["A1:A2", "B1:B2", "C1:C2"]),
        ([["gene", 0, 5, 10], ["A", 0, 1, 1], ["B", 1, 1, 0]], ["C2:D2", "B3:C3"]),
        (
            [["gene", "time", "value"]]
            + [[name, t, value] for name in VALUES for t, value in enumerate(VALUES[name])],
            ["A2:A4", "A5:A7"],
        ),
    ],
)
def test_merged_cells_all_have_the_value(rows, merged):
    assert read_series(workbook(rows, merged=merged)).to_dict("list") == VALUES


def test_a_merged_time_heads_its_replicates():
    rows = [[None, "0h", None, "6h"], ["gene", "r1", "r2", "r1", "r2"], ["A", 0, 1, 1, 1]]
    found = read_series(workbook([*rows, ["B", 0, 0, 1, 0]], merged=["B1:C1", "D1:E1"]))
    assert found["B"].to_dict() == {("r1", 0): 0, ("r1", 6): 1, ("r2", 0): 0, ("r2", 6): 0}


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("code", ["h:mm", "[h]:mm", "hh:mm:ss", "h:mm AM/PM", "mm:ss"])
def test_hours_go_on_past_a_day(code, epoch):
    rows = [["time", "A"], [0.5, 0], [1, 1], [1.5, 1]]
    file = workbook(rows, formats=dict.fromkeys(["A2", "A3", "A4"], code), epoch=epoch)
    assert list(read_series(file).index) == [43_200, 86_400, 129_600]


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("code", ["d mmm yyyy", "h:mm"])
def test_dates(code, epoch):
    days = [datetime.datetime(2024, 2, 28, 12) + datetime.timedelta(i) for i in range(3)]
    rows = [["date", "A"], *([day, 1] for day in days)]
    file = workbook(rows, formats=dict.fromkeys(["A2", "A3", "A4"], code), epoch=epoch)
    assert list(read_series(file).index) == days


@pytest.mark.parametrize("cell", ["A1048576", "XFD1", "XFD1048576"])
def test_a_formatted_empty_cell_changes_nothing(cell):
    assert read_series(workbook(ROWS, formats={cell: "0.00"})).to_dict("list") == VALUES


def test_overlapping_reads_leave_the_warnings_alone_and_raise_none():
    extension = '<extLst><ext uri="{CCE6A557-97BC-4B89-ADB6-D9C93CAAB3DF}"/></extLst>'
    data = edited("</worksheet>", extension + "</worksheet>").read()
    with pytest.warns(UserWarning, match="not supported"):
        openpyxl.load_workbook(io.BytesIO(data))

    def read(_):
        found = read_series(io.BytesIO(data)).to_dict("list")
        warnings.warn("the caller's own", stacklevel=1)
        return found

    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(read, range(24))) == [VALUES] * 24
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["the caller's own"] * 24


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: workbook([[1]], [[0]]), "sheet="),
        (lambda: workbook([["A", "B"], [1, "=A2"], [0, 1]]), "line 2.*formula"),
        (lambda: edited("<worksheet", '<!DOCTYPE x [<!ENTITY a "b">]><worksheet'), "entities"),
        (lambda: edited("</sheetData>", ""), "as a .xlsx file"),
        (lambda: edited('<row r="3"', '<row r="2"'), "row 2 is out of order"),
        (lambda: extended('<row><c t="s"><v>5</v></c></row>'), "as a .xlsx file"),
    ],
)
def test_refusals_name_their_cause(make, message):
    with pytest.raises(InputError, match=message):
        read_series(make())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: extended("<row>" + '<c t="s"><v>0</v></c>' * 300 + "</row>", "x" * 10**6),
            "unpacks to more",
        ),
        (lambda: extended("<row>" + "<c/>" * 17_000_000 + "</row>"), "16,777,216 cells"),
        (lambda: extended('<row r="2000000000"><c><v>1</v></c></row>'), "1,048,576 rows"),
        (lambda: extended('<row r="1048576"><c r="XFD1"><v>1</v></c></row>'), "16,777,216 cells"),
        (lambda: extended('<mergeCell ref="A4:XFD1048576"/>'), "merged cells"),
    ],
)
def test_limits(make, message):
    with pytest.raises(TooLargeError, match=message):
        read_series(make())
