"""Writing the results as CSV, TSV or Parquet."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from gpu_pasr._core.files import atomic_write

_PARQUET = (".parquet", ".pq")
_TABS = (".tsv", ".tab")
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".json", ".jsonl", ".feather", ".gz", ".zip")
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


def check_table_format(path: str) -> None:
    """Refuse a name that promises a format which is not written."""
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise ValueError(f"Cannot write {suffix} files. End --output in .csv, .tsv or .parquet.")


def write_table(frame: pd.DataFrame, path: str | None) -> None:
    """Write `frame` in the format of the path's suffix, or as CSV to standard output."""
    if path is None:
        _write_delimited(frame, sys.stdout.buffer, ",")
        sys.stdout.buffer.flush()
        return
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix in _PARQUET:
            frame.to_parquet(file, index=False)
        else:
            _write_delimited(frame, file, "\t" if suffix in _TABS else ",")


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
