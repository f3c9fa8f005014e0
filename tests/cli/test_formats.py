"""Workbooks and JSON give what the same table gives as CSV."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr import PASRWarning
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.reading.frames import read_query, read_training
from gpu_pasr.cli.reading.table import ReadOptions
from tests.cli.test_reading import assert_reads_as_clean, codes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
ROWS = [
    ["town", "area", "sold", "price"],
    ["Köln", 1234.5, dt.date(2024, 1, 31), 10],
    ["Bern", 0.25, dt.date(2024, 2, 1), 20],
    ["Köln", "#N/A", None, 35],
]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0]).assign(
    area=[1234.5, 0.25, None], sold=["2024-01-31", "2024-02-01", None]
)


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for title, rows in sheets.items():
            sheet = made.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "book.xlsx")
        return str(tmp_path / "book.xlsx")

    return book


def test_the_table_is_found_in_a_workbook(book):
    shifted = [[], *([None, *row] for row in ROWS)]
    assert_reads_as_clean(book(notes=[["Read me"], ["a", "b"]], data=shifted, hidden=ROWS[:2]))
    with pytest.warns(PASRWarning, match="header is on row 3"):
        assert_reads_as_clean(book(data=[["Sales"], [], *ROWS]))


def test_a_note_beside_the_table_is_no_row(book):
    with pytest.warns(PASRWarning, match="right of the header were skipped, first in row 6"):
        assert_reads_as_clean(book(data=[*ROWS, [], {"XFD": "checked"}]))


def test_a_sheet_can_be_chosen(book):
    path = book(first=ROWS, second=ROWS[:3])
    with pytest.warns(PASRWarning, match="'first' was read, but 'second' would also do"):
        assert_reads_as_clean(path)
    assert list(read_training(path, "price", ReadOptions(sheet="Second")).y) == [10, 20]
    with pytest.raises(ValueError, match=r"no sheet 'third'.*'first', 'second'"):
        read_training(path, "price", ReadOptions(sheet="third"))


def test_a_workbooks_cells_keep_their_meaning(book):
    rows = [
        ["stored", "typed", "flag", "clock", "span", "price"],
        [1.234, "1,5", True, dt.time(9, 30), dt.timedelta(hours=30), 1],
        [2, "1.234", False, dt.time(0, 1), dt.timedelta(minutes=1), 2.5],
    ]
    X = read_training(book(data=rows), "price", ReadOptions()).X
    assert_array_equal(codes(X), [[1.234, 1.5, 1, 34200, 108000], [2, 1234, 0, 60, 60]])


def test_a_spreadsheets_error_is_named(book):
    with pytest.raises(ValueError, match="row 5: column 'area' has '#DIV/0!'"):
        read_training(book(data=[*ROWS, ["Ulm", "#DIV/0!", None, 1]]), "price", ReadOptions())


LAYOUTS = {
    orient: FRAME.to_json(orient=orient, index=orient in ("columns", "index"))
    for orient in ("records", "columns", "index", "split", "table")
} | {
    "lines": FRAME.to_json(orient="records", lines=True),
    "lists": json.dumps(FRAME.to_dict("list"), indent=2),
    "rows": json.dumps([ROWS[0], *FRAME.to_numpy().tolist()]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_json_in_its_usual_layouts(tmp_path, layout):
    (tmp_path / "table").write_text(LAYOUTS[layout])
    assert_reads_as_clean(str(tmp_path / "table"))


def test_json_may_nest_and_leave_keys_out(tmp_path):
    path = tmp_path / "table.jsonl"
    path.write_text('{"id": 12345678901234567891, "home": {"area": 1.234}}\n\n{"other": 1}\n')
    encoder = TableEncoder.fit(pd.DataFrame({"home.area": [1]}))
    query = read_query(str(path), encoder, ReadOptions(decimal="comma"), ["id"])
    assert_array_equal(query.X["home.area"], [1.234, np.nan])
    assert list(query.ids["id"]) == ["12345678901234567891", ""]


def test_a_header_in_brackets_is_not_json(tmp_path):
    (tmp_path / "table").write_text("[x],y\n1,2\n3,4\n")
    assert list(read_training(str(tmp_path / "table"), "y", ReadOptions()).X["[x]"]) == [1, 3]
