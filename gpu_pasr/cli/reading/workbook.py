"""From an Excel workbook to named columns of text."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import openpyxl
from openpyxl.utils.escape import unescape

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr.cli.reading.layout import Row, find_header, to_columns
from gpu_pasr.cli.reading.table import ReadOptions, Table, as_text, name_key


def read_workbook(data: bytes, source: str, expected: Sequence[str], options: ReadOptions) -> Table:
    """Read the sheet that was asked for, or else the first with most of the `expected` names."""
    with _opening(source):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if _is_candidate(sheet, options.sheet)]
        first = options.header_line
        found = [
            find_header(_rows(sheet, first or 1, set()), expected, bool(first)) for sheet in sheets
        ]
    headers = {sheet.title: header for sheet, header in zip(sheets, found, strict=True) if header}
    if not headers:
        wanted = f"sheet {options.sheet!r}" if options.sheet else "visible sheet"
        raise ValueError(
            f"{source} has no {wanted} with a table. Its sheets are {quoted_list(book.sheetnames)}."
        )
    title = max(headers, key=lambda title: headers[title].merit[:2])
    header = headers[title]
    rivals = [other for other in headers if headers[other].merit[:2] == header.merit[:2]]
    if len(rivals) > 1 and header.merit[0]:
        warn(
            f"{source}: sheet {title!r} was read, but {quoted_list(rivals[1:])} would also do. "
            "Choose with --sheet or --query-sheet."
        )
    if len(book.worksheets) > 1:
        source = f"{source}, sheet {title!r}"
    if first is None:
        header.check(source, "row")
    with_fractions: set[int] = set()
    with _opening(source):
        rows = list(_rows(book[title], header.line + 1, with_fractions))
    width = len(header.names)
    if beside := [line for line, cells in rows if len(cells) > width]:
        warn(f"{source}: cells to the right of the header were skipped, first in row {beside[0]}.")
    fitted = ((line, cells[:width] + [""] * (width - len(cells))) for line, cells in rows)
    return Table(source, header.names, to_columns(fitted, source, "row"), None, with_fractions)


def _is_candidate(sheet: Any, wanted: str | None) -> bool:
    if wanted is None:
        return sheet.sheet_state == "visible"
    return name_key(sheet.title) == name_key(wanted)


@contextmanager
def _opening(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can make openpyxl raise almost anything
        raise ValueError(
            f"{source} is not an .xlsx workbook, or is damaged ({error}). Save it as .xlsx or CSV."
        ) from error


def _rows(sheet: Any, first: int, with_fractions: set[int]) -> Iterator[Row]:
    """Rows without their empty ends. Columns that store a fraction are added to the set."""
    sheet.reset_dimensions()  # some programs understate them, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(min_row=first, values_only=True), first):
        cells = [unescape(value) if type(value) is str else as_text(value) for value in values]
        with_fractions.update(
            j for j, value in enumerate(values) if type(value) is float and value % 1
        )
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells
