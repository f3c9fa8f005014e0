"""Telling a file's format by its content."""

import gzip
import re
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gpu_pasr.cli.reading.decoding import decode
from gpu_pasr.cli.reading.delimited import split_table
from gpu_pasr.cli.reading.margins import without_units
from gpu_pasr.cli.reading.records import is_json, read_records
from gpu_pasr.cli.reading.table import TEXT, ReadOptions, Table
from gpu_pasr.cli.reading.workbook import read_workbook


def read_table(path: str, expected: Sequence[str], options: ReadOptions) -> Table:
    """Read a file, or standard input for "-". The `expected` names help to find its header."""
    source = "standard input" if path == "-" else path
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{source} is a damaged gzip file: {error}.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{source} is an .xls workbook, or has a password. Save it as .xlsx without one."
        )
    if data.startswith(b"PK\x03\x04"):
        return without_units(read_workbook(data, source, expected, options), options.missing)
    if options.sheet is not None:
        raise ValueError(f"{source} is not a workbook, so it has no sheet {options.sheet!r}.")
    if data.startswith(b"PAR1") and b"\0" in data:  # a CSV may begin with a column named PAR1
        return _read_parquet(data, source)
    text = decode(data, source, options.encoding)
    if text.startswith("```"):  # copied from a Markdown page; the lines keep their numbers
        text = re.sub(r"\A.*|```\s*\Z", "", text)
    if is_json(text, source):
        return read_records(text, source, expected)
    return without_units(split_table(text, source, expected, options), options.missing)


def _read_parquet(data: bytes, source: str) -> Table:
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} is a damaged or incomplete Parquet file: {error}") from None
    if table.num_rows == 0:
        raise ValueError(f"{source} has no rows of data.")
    index = pd.RangeIndex(1, table.num_rows + 1)
    columns = [column.to_pandas(types_mapper=_exact_dtype).set_axis(index) for column in table]
    names = [
        "" if name.startswith("__index_level_") else name.strip() for name in table.column_names
    ]
    return Table(source, names, columns)


def _exact_dtype(arrow_type: pa.DataType) -> pd.api.extensions.ExtensionDtype | None:
    if arrow_type in (pa.string(), pa.large_string()):
        return TEXT
    # As floats, which a missing cell would make of them, long identifiers lose digits.
    return pd.ArrowDtype(arrow_type) if pa.types.is_integer(arrow_type) else None
