"""Giving a column of text its type, or saying which cell stands in the way."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from gpu_pasr._columns import BOOLEAN, CATEGORY, DATE, DURATION, ColumnCoding, mostly
from gpu_pasr.cli.spellings import (
    CURRENCY,
    looks_like_date,
    matches,
    parse_dates,
    parse_durations,
    parse_numbers,
)
from gpu_pasr.cli.table import TEXT, ReadOptions, Table, warn

# Among words these are matched exactly, since "Na" and "None" are real categories.
_MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N", "?", "."}
)
_MISSING_VALUE = frozenset(word.lower() for word in _MISSING) | {
    "none", "nil", "missing", "nat", "n.a.", "-", "--", "..", "\N{EN DASH}", "\N{EM DASH}"
}  # fmt: skip
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER_WITH_UNIT = r"^[<>~+-]?\d[\d.,]* ?([^\d\s.,:+-]\D{0,11})$"

Parser = Callable[[pd.Series, str], pd.Series]


class CellReader:
    """Types the columns of one table. Columns that Parquet has typed already pass through."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self.options = options

    def infer(self, position: int) -> pd.Series:
        """Type a training column by its cells."""
        if not self._is_text(position):
            return self._typed(position)
        text = self._values(position)
        remedy = f"--categorical {self.table.label(position)!r}"
        if text.isna().all():
            is_blank = self.words(position).isna().all()
            return parse_numbers(text, "point") if is_blank else self.words(position)
        if matches(text.dropna(), "(?i:true|false)").all():
            return text.str.lower().map(_TRUTH).astype("boolean")
        as_numbers = parse_numbers(text, "point")
        if not _covers(as_numbers, text):
            as_numbers = as_numbers.fillna(parse_numbers(text, "comma"))
        if mostly(text, as_numbers.notna()):
            return self._numbers(position, text, remedy)
        if mostly(text, looks_like_date(text)):
            return self._dates(position, text, remedy)
        if mostly(text, (durations := parse_durations(text)).notna()):
            return self._checked(position, text, durations, "a time", remedy)
        self._refuse_units(position, text, remedy)
        return self.words(position)

    def convert(self, position: int, coding: ColumnCoding) -> pd.Series:
        """Type a query column as its training column was typed."""
        if not self._is_text(position):
            return self._typed(position)
        if coding.kind == CATEGORY:
            return self._as_levels(position, coding.levels)
        text = self._values(position)
        if coding.kind == DATE:
            return self._dates(position, text)
        if coding.kind == DURATION:
            return self._checked(position, text, parse_durations(text), "a time such as 01:30:00")
        if coding.kind == BOOLEAN:
            truth = text.str.lower().map(_TRUTH | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0})
            return self._checked(position, text, truth.astype(float), "true or false")
        return self._numbers(position, text)

    def words(self, position: int, missing: Iterable[str] = _MISSING) -> pd.Series:
        """Read a column as categories; `missing` adds to the spellings that the user gave."""
        if not self._is_text(position):
            return self.table.columns[position].astype("category")
        text = self._text(position, missing).astype("category")
        return text.map(_tidy, na_action="ignore").astype("category")

    def _is_text(self, position: int) -> bool:
        return self.table.columns[position].dtype == TEXT

    def _text(self, position: int, missing: Iterable[str] = ()) -> pd.Series:
        text = self.table.columns[position].str.strip()
        return text.mask(text.isin(["", *missing, *self.options.missing]))

    def _values(self, position: int) -> pd.Series:
        """Return the text of a column of measurements, without any spelling of missing."""
        text = self._text(position)
        return text.mask(text.str.lower().isin(_MISSING_VALUE))

    def _typed(self, position: int) -> pd.Series:
        column = self.table.columns[position]
        if column.dtype.kind in "iuf":
            return self._without_sentinels(column.astype(float), "point")
        return column

    def _without_sentinels(self, numbers: pd.Series, decimal: str) -> pd.Series:
        """Apply --missing by value, so that -999 also covers -999.0."""
        sentinels = parse_numbers(pd.Series(self.options.missing, dtype=TEXT), decimal)
        return numbers.mask(numbers.isin(sentinels))

    def _as_levels(self, position: int, levels: Sequence[str]) -> pd.Series:
        known = set(levels)
        n_alike = Counter(map(_level_key, levels))
        level_of = {key: level for level in levels if n_alike[key := _level_key(level)] == 1}

        def match(cell: str) -> str | None:
            if cell in known:
                return cell
            return level_of.get(_level_key(cell), None if cell.lower() in _MISSING_VALUE else cell)

        return self.words(position, missing=()).map(match, na_action="ignore")

    def _numbers(self, position: int, text: pd.Series, remedy: str = "") -> pd.Series:
        decimal = self.options.decimal or self._settle_decimal(position, text)
        numbers = parse_numbers(text, decimal)
        numbers = self._without_sentinels(
            self._checked(position, text, numbers.mask(np.isinf(numbers)), "a number", remedy),
            decimal,
        )
        priced = text[text.str.contains(CURRENCY, na=False)]
        symbols = priced.str.extract(f"({CURRENCY})", expand=False)
        if symbols.nunique() > 1:
            cell = self._cell(position, symbols != symbols.iloc[0])
            raise ValueError(
                f"{cell}, but earlier rows are in {symbols.iloc[0]}. Use one currency."
            )
        return numbers

    def _settle_decimal(self, position: int, text: pd.Series) -> str:
        chosen, differs = _compare_readings(text, parse_numbers, "point", "comma")
        if chosen or not differs.any():
            return chosen or "point"
        if self._file_decimal:
            return self._file_decimal
        has_comma = text.str.contains(",", regex=False, na=False)
        if not has_comma.any() and self.table.delimiter != ";":
            return "point"
        if self.table.delimiter == ",":
            warn(
                f"{self._cell(position, has_comma)}, whose comma was taken to group thousands. "
                "Pass --decimal comma if it marks decimals."
            )
            return "point"
        raise ValueError(
            f"{self._cell(position, differs)}, whose mark may stand for decimals or thousands. "
            "Name the decimal mark with --decimal point or --decimal comma."
        )

    @cached_property
    def _file_decimal(self) -> str | None:
        return self._file_convention(parse_numbers, "point", "comma")

    def _dates(self, position: int, text: pd.Series, remedy: str = "") -> pd.Series:
        order = self.options.date_order
        if order is None:
            order, differs = _compare_readings(text, parse_dates, "dmy", "mdy")
            if order is None and differs.any():
                order = self._file_convention(parse_dates, "dmy", "mdy")
                if order is None:
                    raise ValueError(
                        f"{self._cell(position, differs)}, which may have the day or the month "
                        "first. Pass --date-order dmy or --date-order mdy."
                    )
        return self._checked(position, text, parse_dates(text, order or "dmy"), "a date", remedy)

    def _file_convention(self, parse: Parser, *conventions: str) -> str | None:
        """Return the convention that the file's unambiguous columns agree on, if any."""
        shown = set()
        for position in filter(self._is_text, range(len(self.table.columns))):
            text = self._values(position).dropna().drop_duplicates().head(1000)
            fitting = [name for name in conventions if _covers(parse(text, name), text)]
            if len(fitting) == 1:
                shown.update(fitting)
        return shown.pop() if len(shown) == 1 else None

    def _refuse_units(self, position: int, text: pd.Series, remedy: str) -> None:
        distinct = text.dropna().drop_duplicates()
        units = distinct.str.extract(_NUMBER_WITH_UNIT, expand=False)
        counts = units.value_counts()
        if len(counts) and counts.iloc[0] >= 3 and 2 * counts.iloc[0] > len(distinct):
            raise ValueError(
                f"{self._cell(position, (units == counts.index[0]).fillna(False))}, a number with "
                f"a unit. Remove {counts.index[0]!r} from the cells, or pass {remedy} if they are "
                "categories."
            )

    def _checked(
        self, position: int, text: pd.Series, parsed: pd.Series, expected: str, remedy: str = ""
    ) -> pd.Series:
        strays = text.notna() & parsed.isna()
        if strays.any():
            more = f" ({strays.sum()} such cells)" if strays.sum() > 1 else ""
            raise ValueError(
                f"{self._cell(position, strays)}, which is not {expected}{more}. Correct it, or "
                f"pass --missing={text[strays].iloc[0]!r} if it marks a missing value"
                + (f", or {remedy} if the column holds categories." if remedy else ".")
            )
        return parsed

    def _cell(self, position: int, where: pd.Series) -> str:
        """Describe the first cell of a column for which `where` holds."""
        row = where.idxmax()
        cell = self.table.columns[position].loc[row]
        return f"{self.table.place(row)}: column {self.table.label(position)!r} has {cell!r}"


def _covers(parsed: pd.Series, text: pd.Series) -> bool:
    return parsed.count() == text.count()


def _compare_readings(
    text: pd.Series, parse: Parser, first: str, second: str
) -> tuple[str | None, pd.Series]:
    """Return the convention that reads more cells, if one does, and where the two disagree."""
    one, other = parse(text, first), parse(text, second)
    differs = (one != other).fillna(False).astype(bool) & one.notna() & other.notna()
    if one.count() == other.count():
        return None, differs
    return (first if one.count() > other.count() else second), differs


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def _level_key(level: str) -> str:
    """Reduce a category to what survives a spreadsheet: 007 becomes 7, and true TRUE."""
    if number := re.fullmatch(r"0*(\d+?)(?:[.,]0)?", level):
        return number[1]
    return level.lower() if level.lower() in _TRUTH else _tidy(level)
