"""A file's cells before they are given types, and what the user said about reading them."""

import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from gpu_pasr._columns import quoted_list
from gpu_pasr._warnings import PASRWarning

# Arrow strings, because they are compact and their methods run in native code.
TEXT = pd.StringDtype("pyarrow")


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file may leave open; None means that it is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_line: int | None = None
    missing: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """The columns of one file, each indexed by line number (by row number for Parquet).

    A column that the file leaves unnamed has the name "" and answers to `column_N`.
    """

    source: str
    names: list[str]
    columns: list[pd.Series]
    delimiter: str | None = None

    def label(self, position: int) -> str:
        """Return the name by which a user knows the column."""
        return self.names[position] or f"column_{position + 1}"

    def place(self, row: object) -> str:
        """Say where a row is, for a message."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {row}"

    def find(self, name: str) -> int | None:
        """Return the position of `name`; case and spacing count only to tell columns apart."""
        labels = [self.label(j) for j in range(len(self.names))]
        found = [j for j, label in enumerate(labels) if label == name] or [
            j for j, label in enumerate(labels) if name_key(label) == name_key(name)
        ]
        if len(found) > 1:
            raise ValueError(
                f"{self.source} has {len(found)} columns named {name!r} (numbers "
                f"{quoted_list(j + 1 for j in found)}). Rename or remove the repeats."
            )
        return found[0] if found else None

    def require(self, names: Sequence[str], purpose: str) -> list[int]:
        """Return the position of each name, or raise an error that lists the absent ones."""
        found = [self.find(name) for name in names]
        if absent := [name for name, j in zip(names, found, strict=True) if j is None]:
            raise ValueError(
                f"{self.source} has no column {quoted_list(absent)} ({purpose}). Its columns are "
                f"{quoted_list(map(self.label, range(len(self.names))), limit=30)}."
            )
        return [j for j in found if j is not None]


def name_key(name: str) -> str:
    """Reduce a column name to what stays the same when people retype it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def warn(message: str) -> None:
    """Tell the user about a choice that was made for them."""
    warnings.warn(message, PASRWarning, stacklevel=2)
