import csv
import math

import openpyxl
import pandas as pd
import pytest

from gpu_pasr.cli.writing import check_table_format, refuse_overwrite, write_table

WRITTEN = {
    "=1+1": "'=1+1",
    "+A1": "'+A1",
    "-A1": "'-A1",
    "@SUM(A1)": "'@SUM(A1)",
    " =1": "' =1",
    "\r=1": "'\n'=1",
    "a;=1": "a;'=1",
    "a\t=1": "a\t'=1",
    "\uff1d1": "'\uff1d1",
    "-5": "-5",
    "a-b, c": "a-b, c",
    "007": "007",
    "Zoë": "Zoë",
}


@pytest.mark.parametrize(("name", "delimiter"), [("out.csv", ","), ("OUT.TSV", "\t")])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cannot_become_a_formula(tmp_path, name, delimiter, dtype):
    frame = pd.DataFrame({"=id": pd.Series(list(WRITTEN), dtype=dtype), "upper_;=1": -0.1 - 0.2})
    write_table(frame, str(tmp_path / name))
    with open(tmp_path / name, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file, delimiter=delimiter)
    assert header == ["'=id", "upper_;'=1"]
    assert rows == [[text, "-0.30000000000000004"] for text in WRITTEN.values()]


def test_parquet_holds_text_unchanged(tmp_path):
    write_table(pd.DataFrame({"=id": list(WRITTEN)}), str(tmp_path / "out.parquet"))
    assert list(pd.read_parquet(tmp_path / "out.parquet")["=id"]) == list(WRITTEN)


def test_an_input_is_recognised_under_another_name(tmp_path):
    (tmp_path / "in.csv").write_text("x")
    (tmp_path / "alias.csv").hardlink_to(tmp_path / "in.csv")
    with pytest.raises(ValueError, match="would overwrite"):
        refuse_overwrite(str(tmp_path / "alias.csv"), [None, "-", str(tmp_path / "in.csv")])


def test_a_workbook_holds_text_as_text(tmp_path):
    texts = [*WRITTEN.keys() - {"\r=1"}, "{=1+1}", "#N/A", "mailto:a", "<r>a&b</r>"]
    frame = pd.DataFrame(
        {"=id": texts, "long": 2**62 + 1, "x": 0.1, "far": -math.inf, "flag": True}
    )
    write_table(frame, str(tmp_path / "out.xlsx"))
    rows = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active)
    assert [[cell.value for cell in row] for row in rows] == [
        list(frame),
        *([text, str(2**62 + 1), 0.1, "-inf", True] for text in texts),
    ]
    assert {(row[0].data_type, row[0].hyperlink) for row in rows} == {("s", None)}


def test_a_table_too_large_for_a_sheet_is_refused(tmp_path):
    check_table_format("out.xlsx", 1_048_575)
    with pytest.raises(ValueError, match="at most 1,048,575 rows"):
        check_table_format("out.xlsx", 1_048_576)
    with pytest.raises(ValueError, match="more text than a cell holds"):
        write_table(pd.DataFrame({"id": ["x" * 40_000]}), str(tmp_path / "out.xlsx"))
    assert not list(tmp_path.iterdir())
