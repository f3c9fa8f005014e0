"""The ways in which people write numbers, dates and durations.

Each parser takes a column of text and gives a missing value for a cell that it cannot read.
"""

import numpy as np
import pandas as pd

from gpu_pasr._tables.columns import ISO_DATE
from gpu_pasr.cli.reading.table import TEXT

CURRENCY = "[$€£¥₹]"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_TIME = r"(?:,? \d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?)?"
_YEAR = r"\d\d(?:\d\d)?"
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_EITHER_ORDER = rf"\d\d?[/-]\d\d?[/-]{_YEAR}"
_DOTTED = rf"\d\d?\.\d\d?\.{_YEAR}"
_DATE_FORMS = {
    r"\d{4}[/.-]\d\d?[/.-]\d\d?": "%Y %m %d",
    rf"\d\d?[ -]{_MONTH}[a-zA-Z]*[ -]{_YEAR}": "%d %b %Y",
    rf"{_MONTH}[a-zA-Z]* \d\d?,? \d{{4}}": "%b %d %Y",
}
_ORDERS = {"dmy": "%d %m %Y", "mdy": "%m %d %Y"}


def matches(text: pd.Series, pattern: str) -> pd.Series:
    """Tell which cells are wholly `pattern`."""
    return text.str.fullmatch(f"(?:{pattern})", na=False).astype(bool)


def parse_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """Read numbers whose decimal mark is "point" or "comma"; the other may group thousands."""
    mark, group = (r"\.", "[, ']") if decimal == "point" else (",", "[. ']")
    exponent = r"(?:[eE][+-]?\d+)?"
    plain = rf"[+-]?(?:\d+(?:{mark}\d*)?|{mark}\d+){exponent}"
    if (matches(text, plain) | text.isna()).all():
        return _as_floats(text.str.replace(",", "."))
    text = _with_plain_signs(text)
    is_percentage = text.str.endswith("%", na=False).astype(bool)
    text = text.str.replace(r" ?%$", "", regex=True)
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "point" else ""
    grouped = rf"[+-]?(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+{indian})(?:{mark}\d*)?"
    text = text.where(matches(text, f"{plain}|{grouped}|[+-]?(?i:inf|infinity)"))
    numbers = _as_floats(text.str.replace(group, "", regex=True).str.replace(",", "."))
    return numbers.mask(is_percentage, numbers / 100)


def _as_floats(text: pd.Series) -> pd.Series:
    return pd.Series(text.to_numpy(dtype=object, na_value=np.nan).astype(float), index=text.index)


def _with_plain_signs(text: pd.Series) -> pd.Series:
    text = text.str.normalize("NFKC")  # full-width digits, no-break spaces
    for pattern, replacement in (
        ("[\N{MINUS SIGN}\N{EN DASH}]", "-"),
        ("\N{RIGHT SINGLE QUOTATION MARK}", "'"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^(.+)-$", r"-\1"),
        (rf"^([+-]?){CURRENCY} ?", r"\1"),
        (rf" ?{CURRENCY}$", ""),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def looks_like_date(text: pd.Series) -> pd.Series:
    """Tell which cells have the shape of a date, whether or not the day exists."""
    forms = "|".join([*_DATE_FORMS, _EITHER_ORDER, _DOTTED])
    return matches(_without_trimmings(text), f"{ISO_DATE}|(?:{forms}){_TIME}")


def _without_trimmings(text: pd.Series) -> pd.Series:
    for pattern, replacement in (
        (r"^(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", ""),
        (r"(:\d\d:\d\d)\.0+\b", r"\1"),
        (" UTC$", "Z"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def parse_dates(text: pd.Series, order: str, dotted_order: str = "dmy") -> pd.Series:
    """Rewrite dates as ISO 8601 text.

    The orders are "dmy" or "mdy", for dates like 01/02/2024 and like 01.02.2024.
    """
    text = _without_trimmings(text)
    iso = text.where(matches(text, ISO_DATE))
    dates = iso.where(pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce").notna())
    ordered = {_EITHER_ORDER: _ORDERS[order], _DOTTED: _ORDERS[dotted_order]}
    for form, layout in (_DATE_FORMS | ordered).items():
        cells = text[matches(text, form + _TIME) & iso.isna()]
        cells = cells.str.replace(f"({_MONTH})[a-zA-Z]*", r"\1", regex=True)
        cells = cells.str.replace("[/., -]+", " ", regex=True)
        cells = cells.str.replace(" ?([AaPp][Mm])$", r" \1", regex=True)
        for full_layout in (
            layout.replace("%Y", year) + clock for year in ("%y", "%Y") for clock in _CLOCKS
        ):
            if cells.empty:
                break
            parsed = pd.to_datetime(cells, format=full_layout, errors="coerce").dropna()
            dates.loc[parsed.index] = parsed.dt.strftime("%Y-%m-%d %H:%M:%S").astype(TEXT)
            cells = cells.drop(parsed.index)
    return dates


def parse_durations(text: pd.Series) -> pd.Series:
    """Read times of day and lengths of time, such as 09:30 or 2 days 01:00:00."""
    text = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    fits = matches(text, r"-?\d+ days?|(?:-?\d+ days?,? \+?)?\d+:\d\d:\d\d(?:\.\d+)?")
    return pd.to_timedelta(text.astype(object).where(fits, None), errors="coerce")
