"""From the text of a CSV or TSV file to named columns of text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr.cli.reading.layout import Header, Row, find_header, n_filled, to_columns
from gpu_pasr.cli.reading.table import ReadOptions, Table

_DELIMITERS = "\t;|,"  # commas last: they are the likeliest to be part of a cell


def split_table(text: str, source: str, expected: Sequence[str], options: ReadOptions) -> Table:
    """Split `text` into columns; the `expected` names show which line is the header."""
    csv.field_size_limit(2**31 - 1)
    delimiters, first = options.delimiter or _DELIMITERS, options.header_line
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's convention
        text, delimiters = text[hint.end() :], options.delimiter or hint[1]
    headers = {}
    for delimiter in delimiters:
        rows = _rows(text, delimiter, csv.QUOTE_MINIMAL, first or 1, strict=False)
        if header := find_header(rows, expected, bool(first)):
            headers[delimiter] = header
    if not headers:
        where = f" from line {first} on" if first else ""
        raise ValueError(f"{source} is empty{where}. It needs a header and at least one row.")
    delimiter, header = max(headers.items(), key=lambda entry: entry[1].merit)
    if first is None:
        header.check(source, "line")

    def read(quoting: int) -> list[pd.Series]:
        return to_columns(_data_rows(text, source, delimiter, header, quoting), source, "line")

    try:
        columns = read(csv.QUOTE_MINIMAL)
    except csv.Error as error:
        if delimiter != "\t":
            raise ValueError(f"{source}, {error}") from None
        # Many programs write TSV with no quoting at all, so a quote is just a character.
        warn(f"{source} has unpaired quotation marks, so all of them were kept as text.")
        columns = read(csv.QUOTE_NONE)
    return Table(source, header.names, columns, delimiter)


def _rows(text: str, delimiter: str, quoting: int, first: int, strict: bool) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(
        islice(lines, first - 1, None),
        delimiter=delimiter,
        quoting=quoting,  # type: ignore[arg-type]
        skipinitialspace=True,
        strict=strict,
    )
    start = first
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + first
    except csv.Error:
        raise csv.Error(
            f"line {start} has a quotation mark that is not closed at the end of its cell. Close "
            'it, and write a quotation mark inside a cell as "".'
        ) from None


def _data_rows(
    text: str, source: str, delimiter: str, header: Header, quoting: int
) -> Iterator[Row]:
    width = len(header.names)
    last_named = max(j for j, name in enumerate(header.names) if name)
    for line, cells in islice(_rows(text, delimiter, quoting, header.line, strict=True), 1, None):
        if len(cells) != width and n_filled(cells):
            if len(cells) <= last_named or n_filled(cells[width:]):
                raise ValueError(
                    f"{source}, line {line} has {len(cells)} cells but the header on line "
                    f"{header.line} has {width}. Complete or remove the line, and put quotes "
                    f"around any cell that contains {delimiter!r}."
                )
            cells = (cells + [""] * width)[:width]
        if quoting != csv.QUOTE_NONE and _swallowed_rows(cells, delimiter):
            if delimiter == "\t":
                raise csv.Error
            warn(
                f"{source}, line {line} has a quoted cell that looks like several rows. If its "
                'quotation marks are strays, write each as """".'
            )
        yield line, cells


def _swallowed_rows(cells: Sequence[str], delimiter: str) -> bool:
    """Whether two stray quotation marks, such as dittos, may have made one row of several."""
    joined = "".join(cells)
    n_breaks = joined.count("\n")
    return n_breaks > 0 and joined.count(delimiter) == n_breaks * (len(cells) - 1) > 0
