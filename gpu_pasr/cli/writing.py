"""Writing the results as CSV, TSV, Excel or Parquet."""

import io
import math
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import xlsxwriter

from gpu_pasr._core.files import atomic_write

_PARQUET = (".parquet", ".pq")
_TABS = (".tsv", ".tab")
_WORKBOOK = ".xlsx"
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS, _EXACT_NUMBERS = 2**20, 2**14, 2**15 - 1, 10**15
_OTHER_FORMATS = (".xlsm", ".xlsb", ".xls", ".ods", ".json", ".jsonl", ".feather", ".gz", ".zip")
# A spreadsheet set to another list separator also starts a cell after a semicolon or a tab.
_FORMULA_START = re.compile(r'(^|[;\t\n])(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def refuse_overwrite(path: str, others: Iterable[str | None]) -> None:
    """Refuse a path to be written that is also one of the job's other files."""
    for other in others:
        if other not in (None, "-") and _same_file(path, str(other)):
            raise ValueError(f"Writing {path} would overwrite {other}. Choose another name.")


def _same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.isfile(one) and os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def check_table_format(path: str, n_rows: int = 0, n_columns: int = 0) -> None:
    """Refuse a name that promises a format which is not written, or cannot hold the table."""
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise ValueError(
            f"Cannot write {suffix} files. End --output in .csv, .tsv, .xlsx or .parquet."
        )
    if suffix == _WORKBOOK and (n_rows >= _SHEET_ROWS or n_columns > _SHEET_COLUMNS):
        raise ValueError(
            f"A sheet holds at most {_SHEET_ROWS - 1:,} rows and {_SHEET_COLUMNS:,} columns. End "
            "--output in .csv or .parquet."
        )


def write_table(frame: pd.DataFrame, path: str | None) -> None:
    """Write `frame` in the format of the path's suffix, or as CSV to standard output."""
    if path is None:
        _write_delimited(frame, sys.stdout.buffer, ",")
        sys.stdout.buffer.flush()
        return
    check_table_format(path, *frame.shape)
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix in _PARQUET:
            frame.to_parquet(file, index=False)
        elif suffix == _WORKBOOK:
            file.write(_as_workbook(frame))
        else:
            _write_delimited(frame, file, "\t" if suffix in _TABS else ",")


def _as_workbook(frame: pd.DataFrame) -> bytes:
    """Each cell is written by its type, so no text becomes a formula, a link or a number."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"constant_memory": True, "use_zip64": True}) as book:
        sheet, bold = book.add_worksheet("Results"), book.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        for column, name in enumerate(map(str, frame)):
            sheet.set_column(column, column, max(12, len(name) + 2))
            sheet.write_string(0, column, name, bold)
        for row, cells in enumerate(frame.itertuples(index=False, name=None), 1):
            for column, cell in enumerate(cells):
                _write_cell(sheet, row, column, cell)
    return data.getvalue()


def _write_cell(sheet: Any, row: int, column: int, cell: Any) -> None:
    if pd.isna(cell):
        return
    if pd.api.types.is_bool(cell):
        sheet.write_boolean(row, column, bool(cell))
    # A spreadsheet keeps 15 digits and has no infinity, so other numbers are written as text.
    elif (pd.api.types.is_float(cell) and math.isfinite(cell)) or (
        pd.api.types.is_integer(cell) and abs(cell) < _EXACT_NUMBERS
    ):
        sheet.write_number(row, column, cell)
    elif len(text := str(cell)) > _CELL_CHARACTERS:
        raise ValueError(f"Row {row} has more text than a cell holds. End --output in .csv.")
    elif text.startswith("<r>") and text.endswith("</r>"):  # which XlsxWriter takes for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)


def _write_delimited(frame: pd.DataFrame, file: BinaryIO, delimiter: str) -> None:
    safe = frame.copy(deep=False)
    for name in frame:
        if frame[name].dtype.kind not in "biufMm":
            safe[name] = frame[name].astype(object).map(_as_plain_text, na_action="ignore")
    header = [_as_plain_text(name) for name in frame]
    safe.to_csv(
        file, sep=delimiter, header=header, index=False, encoding="utf-8", lineterminator="\n"
    )


def _as_plain_text(cell: object) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    text = re.sub(r"\r\n?", "\n", str(cell))  # the csv module may leave a bare \r unquoted
    return text if _SIGNED_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)
