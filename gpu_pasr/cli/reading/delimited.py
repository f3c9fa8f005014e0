"""From the text of a CSV or TSV file to named columns of text."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd
import pyarrow as pa

from gpu_pasr._core.warnings import warn
from gpu_pasr.cli.reading.table import TEXT, ReadOptions, Table, name_key

_DELIMITERS = "\t;|,"  # commas last: they are the likeliest to be part of a cell
_SAMPLE_ROWS = 200
_BATCH_ROWS = 20_000

Row = tuple[int, list[str]]  # the line on which it starts, and its cells


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: Row
    has_title: bool
    merit: tuple[int, bool, float]  # expected names found, several columns, share of even rows


def split_table(text: str, source: str, expected: Sequence[str], options: ReadOptions) -> Table:
    """Split `text` into columns; the `expected` names show which line is the header."""
    csv.field_size_limit(2**31 - 1)
    delimiters = options.delimiter or _DELIMITERS
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's convention
        text, delimiters = text[hint.end() :], options.delimiter or hint[1]
    keys = {name_key(name) for name in expected}
    layouts = [_try_layout(text, d, keys, options.header_line) for d in delimiters]
    layout = max(filter(None, layouts), key=lambda layout: layout.merit, default=None)
    if layout is None:
        where = f" from line {options.header_line} on" if options.header_line else ""
        raise ValueError(f"{source} is empty{where}. It needs a header and at least one row.")
    header_line, names = layout.header
    names = [name.strip() for name in names]
    if options.header_line is None:
        if not layout.merit[0] and all(re.fullmatch(r"[-+.,\deE]*", name) for name in names):
            raise ValueError(
                f"{source}, line {header_line} holds numbers, not column names. Add a header, "
                f"or pass --header-line {header_line} if these are the names."
            )
        if layout.has_title:
            warn(f"{source}: the header is on line {header_line}; the text above it was skipped.")
    try:
        columns = _read_columns(text, source, layout, csv.QUOTE_MINIMAL)
    except csv.Error as error:
        if layout.delimiter != "\t":
            raise ValueError(f"{source}, {error}") from None
        # Many programs write TSV with no quoting at all, so a quote is just a character.
        warn(f"{source} has unpaired quotation marks, so all of them were kept as text.")
        columns = _read_columns(text, source, layout, csv.QUOTE_NONE)
    return Table(source, names, columns, layout.delimiter)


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


def _n_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _try_layout(text: str, delimiter: str, keys: set[str], line: int | None) -> _Layout | None:
    """Find the header under one delimiter, and score how much the result looks like a table."""
    rows = _rows(text, delimiter, csv.QUOTE_MINIMAL, line or 1, strict=False)
    filled = (row for row in rows if _n_filled(row[1]))
    sample = list(islice(filled, _SAMPLE_ROWS))
    if not sample:
        return None
    counts = [_n_filled(cells) for _, cells in sample]
    usual = sorted(counts)[len(counts) // 2]
    matches = [len(keys.intersection(map(name_key, cells))) for _, cells in sample]
    if not matches[0] and matches.count(max(matches)) > 2:
        matches = [0] * len(sample)  # the name given is really a cell's value
    # A title has few cells and none of the expected names. Ties go to the earliest line.
    best = 0 if line else max(range(len(sample)), key=lambda i: (matches[i], 2 * counts[i] > usual))
    width = len(sample[best][1])
    regular = sum(len(cells) == width for _, cells in sample[best:]) / len(sample[best:])
    return _Layout(delimiter, sample[best], best > 0, (matches[best], width > 1, regular))


def _data_rows(text: str, source: str, layout: _Layout, quoting: int) -> Iterator[Row]:
    header_line, names = layout.header
    width = len(names)
    last_named = max(j for j, name in enumerate(names) if name.strip())
    rows = _rows(text, layout.delimiter, quoting, header_line, strict=True)
    blank: list[int] = []
    n_between = 0
    for line, cells in islice(rows, 1, None):
        if not "".join(cells).strip():
            blank.append(line)
            continue
        n_between = len(blank)
        if len(cells) != width:
            if len(cells) <= last_named or _n_filled(cells[width:]):
                raise ValueError(
                    f"{source}, line {line} has {len(cells)} cells but the header on line "
                    f"{header_line} has {width}. Complete or remove the line, and put quotes "
                    f"around any cell that contains {layout.delimiter!r}."
                )
            cells = (cells + [""] * width)[:width]
        if quoting != csv.QUOTE_NONE and _swallowed_rows(cells, layout.delimiter):
            if layout.delimiter == "\t":
                raise csv.Error
            warn(
                f"{source}, line {line} has a quoted cell that looks like several rows. If its "
                'quotation marks are strays, write each as """".'
            )
        yield line, cells
    if n_between:  # they shift the output against the query's rows
        warn(f"{source}: skipped {n_between} blank row(s), the first on line {blank[0]}.")


def _swallowed_rows(cells: Sequence[str], delimiter: str) -> bool:
    """Whether two stray quotation marks, such as dittos, may have made one row of several."""
    joined = "".join(cells)
    n_breaks = joined.count("\n")
    return n_breaks > 0 and joined.count(delimiter) == n_breaks * (len(cells) - 1) > 0


def _read_columns(text: str, source: str, layout: _Layout, quoting: int) -> list[pd.Series]:
    rows = _data_rows(text, source, layout, quoting)
    lines: list[int] = []
    batches = []
    # In batches, since Python strings take several times the memory of Arrow's.
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines += [line for line, _ in batch]
        by_column = zip(*(cells for _, cells in batch), strict=True)
        batches.append([pa.array(cells, pa.large_string()) for cells in by_column])
    if not lines:
        raise ValueError(f"{source} has a header but no rows of data.")
    index = pd.Index(lines)
    return [
        pd.Series(pd.array(pa.chunked_array(parts), dtype=TEXT), index=index).str.strip()
        for parts in zip(*batches, strict=True)
    ]
