"""Giving a column of text its type, or saying which cell stands in the way."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import (
    BOOLEAN,
    CATEGORY,
    DATE,
    DURATION,
    ColumnCoding,
    mostly,
    quoted_list,
)
from gpu_pasr.cli.reading.conventions import Conventions
from gpu_pasr.cli.reading.spellings import (
    are_dotted_months,
    are_seasons,
    is_currency,
    looks_like_date,
    matches,
    parse_dates,
    parse_durations,
    parse_either_numbers,
    parse_numbers,
    units_of,
)
from gpu_pasr.cli.reading.table import MISSING, MISSING_VALUE, TEXT, name_key

_TRUTH = {"true": 1.0, "false": 0.0}
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060]")
_SERIAL_DATES = 3_000, 80_000  # a spreadsheet's day numbers for the years 1908 to 2119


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
        if are_dotted_months(text):
            return self._dates(position, text, remedy)
        is_number = parse_either_numbers(text).notna()
        units = units_of(text).where(is_number).fillna("")
        plain = [unit for unit in units.unique() if unit in ("", "%") or is_currency(unit)]
        if mostly(text, is_number & units.isin(plain)):
            return self._numbers(position, text, remedy)
        if mostly(text, looks_like_date(text)) and not are_seasons(text):
            return self._dates(position, text, remedy)
        if mostly(text, (durations := parse_durations(text)).notna()):
            return self._checked(position, text, durations, "a time", remedy)
        # Labels such as 2B or 36 months have few values for each ending; measurements have many.
        endings = units[text.notna() & ~text.duplicated()]
        n_alike = max(endings[endings != ""].value_counts(), default=0)
        if n_alike >= 3 and 2 * n_alike > len(endings):
            return self._numbers(position, text, remedy)
        return self.words(position)

    def convert(self, position: int, coding: ColumnCoding) -> pd.Series:
        """Type a query column as its training column was typed."""
        if not self.table.is_text(position):
            return self._typed(position)
        if coding.kind == CATEGORY:
            return self._as_levels(position, coding.levels)
        text = self.table.measurements(position, self.options.missing)
        if coding.kind == DATE:
            if (is_serial := parse_numbers(text, "point").between(*_SERIAL_DATES)).any():
                raise ValueError(
                    f"{self.table.describe(position, is_serial)}: the query has numbers where "
                    "training has dates. If they are a spreadsheet's day numbers, format them as "
                    "dates and save the file again."
                )
            return self._dates(position, text)
        if coding.kind == DURATION:
            return self._checked(position, text, parse_durations(text), "a time such as 01:30:00")
        if coding.kind == BOOLEAN:
            truth = text.str.lower().map(_TRUTH | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0})
            return self._checked(position, text, truth.astype(float), "true or false")
        first = text.dropna().head(1)
        if (is_date := looks_like_date(first) & parse_numbers(first, "point").isna()).any():
            raise ValueError(
                f"{self.table.describe(position, is_date)}: training has numbers where the query "
                "has dates. If training's are a spreadsheet's day numbers, such as 45200, format "
                "them as dates and save that file again."
            )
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
        if not self.options.missing:
            return numbers
        sentinels = parse_numbers(pd.Series(self.options.missing, dtype=TEXT), decimal)
        return numbers.mask(numbers.isin(sentinels))

    def _as_levels(self, position: int, levels: Sequence[str]) -> pd.Series:
        known = set(levels)
        n_alike = Counter(map(level_key, levels))
        level_of = {key: level for level in levels if n_alike[key := level_key(level)] == 1}

        def match(cell: str) -> str | None:
            if cell in known:
                return cell
            return level_of.get(level_key(cell), None if cell.lower() in MISSING_VALUE else cell)

        return self.words(position, missing=()).map(match, na_action="ignore")

    def _numbers(self, position: int, text: pd.Series, remedy: str = "") -> pd.Series:
        decimal = self.conventions.decimal(position, text)
        numbers = parse_numbers(text, decimal)
        expected = f"a number under --decimal {decimal}" if self.options.decimal else "a number"
        numbers = self._without_sentinels(
            self._checked(position, text, numbers.mask(np.isinf(numbers)), expected, remedy),
            decimal,
        )
        self.conventions.check_units(position, text[numbers.fillna(0) != 0], remedy)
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


def warn_if_alike(values: Iterable[object], name: str) -> None:
    spellings = pd.Series([str(value) for value in values], dtype=object)
    keys = spellings.map(lambda spelling: name_key(spelling).rstrip("."))
    if len(alike := spellings[keys.duplicated(keep=False)]):
        warn(
            f"Column {name!r} has values that differ only in case or form, and they were kept "
            f"apart: {quoted_list(alike)}. Spell them alike if they mean the same."
        )


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", cell)).strip())


def level_key(level: str) -> str:
    """Reduce a category to what survives a spreadsheet: 007 becomes 7, and true TRUE."""
    if number := re.fullmatch(r"0*(\d+?)(?:[.,]0)?", level):
        return number[1]
    return level.lower() if level.lower() in _TRUTH else _tidy(level)
