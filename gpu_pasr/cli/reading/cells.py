"""Giving a column of text its type, or saying which cell stands in the way."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, DATE, DURATION, ColumnCoding, mostly
from gpu_pasr.cli.reading.conventions import Conventions
from gpu_pasr.cli.reading.spellings import (
    CURRENCY,
    looks_like_date,
    matches,
    parse_dates,
    parse_durations,
    parse_numbers,
)
from gpu_pasr.cli.reading.table import MISSING, MISSING_VALUE, TEXT

_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER_WITH_UNIT = r"^[<>~+-]?\d[\d.,]* ?([^\d\s.,:+-]\D{0,11})$"


class CellReader:
    """Types the columns of one table. Columns that Parquet has typed already pass through."""

    def __init__(self, conventions: Conventions) -> None:
        self.conventions = conventions
        self.table, self.options = conventions.table, conventions.options

    def infer(self, position: int) -> pd.Series:
        """Type a training column by its cells."""
        if not self.table.is_text(position):
            return self._typed(position)
        text = self.table.measurements(position, self.options.missing)
        remedy = f"--categorical {self.table.label(position)!r}"
        if text.isna().all():
            is_blank = self.words(position).isna().all()
            return parse_numbers(text, "point") if is_blank else self.words(position)
        if matches(text.dropna(), "(?i:true|false)").all():
            return text.str.lower().map(_TRUTH).astype("boolean")
        as_numbers = parse_numbers(text, "point")
        if as_numbers.count() < text.count():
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
        if not self.table.is_text(position):
            return self._typed(position)
        if coding.kind == CATEGORY:
            return self._as_levels(position, coding.levels)
        text = self.table.measurements(position, self.options.missing)
        if coding.kind == DATE:
            return self._dates(position, text)
        if coding.kind == DURATION:
            return self._checked(position, text, parse_durations(text), "a time such as 01:30:00")
        if coding.kind == BOOLEAN:
            truth = text.str.lower().map(_TRUTH | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0})
            return self._checked(position, text, truth.astype(float), "true or false")
        return self._numbers(position, text)

    def words(self, position: int, missing: Iterable[str] = MISSING) -> pd.Series:
        """Read a column as categories; `missing` adds to the spellings that the user gave."""
        if not self.table.is_text(position):
            return self.table.columns[position].astype("category")
        text = self.table.text(position, [*missing, *self.options.missing]).astype("category")
        return text.map(_tidy, na_action="ignore").astype("category")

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
            return level_of.get(_level_key(cell), None if cell.lower() in MISSING_VALUE else cell)

        return self.words(position, missing=()).map(match, na_action="ignore")

    def _numbers(self, position: int, text: pd.Series, remedy: str = "") -> pd.Series:
        decimal = self.conventions.decimal(position, text)
        numbers = parse_numbers(text, decimal)
        expected = f"a number under --decimal {decimal}" if self.options.decimal else "a number"
        numbers = self._without_sentinels(
            self._checked(position, text, numbers.mask(np.isinf(numbers)), expected, remedy),
            decimal,
        )
        self.conventions.check_percent_signs(position, text[numbers.fillna(0) != 0])
        priced = text[text.str.contains(CURRENCY, na=False)]
        symbols = priced.str.extract(f"({CURRENCY})", expand=False)
        if symbols.nunique() > 1:
            cell = self.table.describe(position, symbols != symbols.iloc[0])
            raise ValueError(
                f"{cell}, but earlier rows are in {symbols.iloc[0]}. Use one currency."
            )
        return numbers

    def _dates(self, position: int, text: pd.Series, remedy: str = "") -> pd.Series:
        dates = parse_dates(text, *self.conventions.date_orders(position, text))
        years = pd.to_numeric(dates.str[:4].astype(object))
        is_doubtful = (years > datetime.date.today().year + 1) & ~text.str.contains(
            r"\d{4}", na=True
        )
        if is_doubtful.any():
            warn(
                f"{self.table.describe(position, is_doubtful)}, whose year was taken as "
                f"{years[is_doubtful].iloc[0]:.0f}. Write years with four digits."
            )
        return self._checked(position, text, dates, "a date", remedy)

    def _refuse_units(self, position: int, text: pd.Series, remedy: str) -> None:
        distinct = text.dropna().drop_duplicates()
        units = distinct.str.extract(_NUMBER_WITH_UNIT, expand=False)
        counts = units.value_counts()
        if len(counts) and counts.iloc[0] >= 3 and 2 * counts.iloc[0] > len(distinct):
            cell = self.table.describe(position, (units == counts.index[0]).fillna(False))
            raise ValueError(
                f"{cell}, a number with a unit. Remove {counts.index[0]!r} from the cells, or pass "
                f"{remedy} if they are categories."
            )

    def _checked(
        self, position: int, text: pd.Series, parsed: pd.Series, expected: str, remedy: str = ""
    ) -> pd.Series:
        strays = text.notna() & parsed.isna()
        if strays.any():
            more = f" ({strays.sum()} such cells)" if strays.sum() > 1 else ""
            raise ValueError(
                f"{self.table.describe(position, strays)}, which is not {expected}{more}. Correct "
                f"it, or pass --missing={text[strays].iloc[0]!r} if it marks a missing value"
                + (f", or {remedy} if the column holds categories." if remedy else ".")
            )
        return parsed


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def _level_key(level: str) -> str:
    """Reduce a category to what survives a spreadsheet: 007 becomes 7, and true TRUE."""
    if number := re.fullmatch(r"0*(\d+?)(?:[.,]0)?", level):
        return number[1]
    return level.lower() if level.lower() in _TRUTH else _tidy(level)
