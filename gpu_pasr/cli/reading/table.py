"""A file's cells before they are given types, and what the user said about reading them."""

import datetime
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from gpu_pasr._tables.columns import quoted_list

# Arrow strings, because they are compact and their methods run in native code.
TEXT = pd.StringDtype("pyarrow")
# Among words these are matched exactly, since "Na" and "None" are real categories.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N", "?", "."}
)
MISSING_VALUE = frozenset(word.lower() for word in MISSING) | {
    "none", "nil", "missing", "nat", "n.a.", "-", "--", "..", "\N{EN DASH}", "\N{EM DASH}"
}  # fmt: skip


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file may leave open; None means that it is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()


@dataclass(frozen=True)
class Dialect:
    """How the training file was read, for whatever a query file leaves open.

    A model file holds these fields, so they are part of its format.
    """

    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    dotted_order: str = "dmy"  # where dates have dots, the day comes first unless the user says so
    missing: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)  # by column; "" for plain numbers
    roles: Mapping[str, str] = field(default_factory=dict)  # the column given to each option

    @classmethod
    def of(cls, model: Any) -> Self:
        """What a saved model remembers, which is nothing if it was fitted in Python."""
        fields = dict(getattr(model, "file_dialect_", {}))
        signs = fields.pop("has_percent_signs", {})  # the first release knew no other unit
        fields.setdefault("units", {name: "%" * signs[name] for name in signs})
        return cls(**fields)


@dataclass(frozen=True)
class Table:
    """The columns of one file, each indexed by line number, or by row number if it has no lines.

    A column that the file leaves unnamed has the name "" and answers to `column_N`.
    """

    source: str
    names: list[str]
    columns: list[pd.Series]
    delimiter: str | None = None
    #: Columns in which the file stores fractions as numbers, which leaves no doubt about the mark.
    with_fractions: Collection[int] = ()

    def label(self, position: int) -> str:
        """Return the name by which a user knows the column."""
        return self.names[position] or f"column_{position + 1}"

    def place(self, row: object) -> str:
        """Say where a row is, for a message."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {row}"

    def describe(self, position: int, where: pd.Series) -> str:
        """Say what is in the first cell of a column for which `where` holds, for a message."""
        row = where.idxmax()
        cell = self.columns[position].loc[row]
        return f"{self.place(row)}: column {self.label(position)!r} has {cell!r}"

    def is_text(self, position: int) -> bool:
        """Whether the column has yet to be typed."""
        return self.columns[position].dtype == TEXT

    def text(self, position: int, missing: Sequence[str]) -> pd.Series:
        """Return a column of text without its empty cells and those spelt as in `missing`."""
        text = self.columns[position].str.strip()
        return text.mask(text.isin(["", *missing]))

    def measurements(self, position: int, missing: Sequence[str]) -> pd.Series:
        """As `text`, and without any of the usual spellings of missing."""
        text = self.text(position, missing)
        return text.mask(text.str.lower().isin(MISSING_VALUE))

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

    def split_choice(self, given: str) -> tuple[str, str | None]:
        """Split NAME=VALUE, unless a column has that whole name."""
        name, sign, value = given.partition("=")
        return (name, value) if sign and self.find(given) is None else (given, None)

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


def as_text(value: object) -> str:
    """Spell a cell of a workbook or of JSON as a CSV file would, so that one reader serves all."""
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
