"""The ways in which people write numbers, dates and durations.

Each parser takes a column of text and gives a missing value for a cell that it cannot read. Arrow
reads the plain cells; each distinct other one is read once, in Python.
"""

import datetime
import functools
import re
import unicodedata
from collections.abc import Callable

import iso4217
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpu_pasr._tables.columns import ISO_DATE
from gpu_pasr.cli.reading.table import TEXT

_CODES = "|".join(currency.code for currency in iso4217.Currency)
_CURRENCY = f"[A-Z]{{0,3}}[$£¥฿\u20a0-\u20c0]|{_CODES}|usd|eur|gbp|kr|Kč|zł|Ft|Rs|Rp|Fr|RM"
# A sign, a currency, the digits with their marks, and whatever follows, such as km/h or m2.
_AMOUNT = re.compile(
    rf"([+-]?)(?:({_CURRENCY})\.??)? ?([+-]?[.,]?\d(?:[\d.,' ]*\d)?[.,]?(?:[eE][+-]?\d+)?)"
    r" ?([^\d\s.,:/+-]\D{0,11}[23]?)?",
    re.ASCII,
)
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_BARE = r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?"
# Plain, or with thousands grouped. With a decimal point, 1,23,456 is allowed too.
_NUMBERS = {
    decimal: rf"[+-]?(?:(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|{grouped}(?:{mark}\d*)?)"
    for decimal, mark, grouped in (
        ("point", r"\.", r"[1-9](?:\d{0,2}(?:[, ']\d{3})+|\d?(?:,\d\d)+,\d{3})"),
        ("comma", ",", r"[1-9]\d{0,2}(?:[. ']\d{3})+"),
    )
}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A year, one with its century, a month, its name, a day and a quarter.
_PARTS = {
    "Y": r"(?P<year>\d\d(?:\d\d)?)",
    "C": r"(?P<year>(?:19|20)\d\d)",
    "M": "(?P<month>0?[1-9]|1[0-2])",
    "N": rf"(?P<month>{'|'.join(_MONTHS)})(?:r?uary?|ch|il|[eiy]|ust|t|t?ember|ober)?\.?",
    "D": r"(?P<day>\d\d?)",
    "Q": "q(?P<quarter>[1-4])",
}
_DAYS = [
    re.compile("".join(_PARTS.get(part, part) for part in form), re.IGNORECASE)
    for form in (
        (r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-]", "D"),
        (r"(?P<first>\d\d?)[/-](?P<second>\d\d?)[/-]", "Y"),
        (r"(?P<first>\d\d?)(?P<dot>\.)(?P<second>\d\d?)\.", "Y"),
        ("D", "[ -]", "N", "[a-z]*[ -]", "Y"),
        ("N", "[a-z]* ", "D", r",? (?P<year>\d{4})"),
        ("C", "[/m-]", "M"),
        ("M", "[/.-]", "C"),
        ("N", r"(?:[ /]?(?=\d{4})|-)", "Y"),
        ("C", "[ /-]", "N"),
        ("C", "[ -]?", "Q"),
        ("Q", "[ /-]", "C"),
        ("C", r"-?w(?P<week>\d\d)"),
    )
]
_WEEKDAY = re.compile("^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_CLOCK = re.compile(r",? (\d\d?):(\d\d)(?::(\d\d)(?:\.0+)?)?(?: ?([ap])m)?$", re.IGNORECASE)


def matches(text: pd.Series, pattern: str) -> pd.Series:
    """Tell which cells are wholly `pattern`."""
    # Straight to Arrow, since pandas parses the pattern anew in Python on every call.
    fits = pc.match_substring_regex(pa.array(text.array), f"^(?:{pattern})$").fill_null(False)
    return pd.Series(np.asarray(fits), index=text.index)


def _read(text: pd.Series, plain: str, read: Callable[[str], str | None]) -> pd.Series:
    """`text`, with `read` of each cell that is not `plain`."""
    is_other = ~matches(text, plain)
    codes, distinct = pd.factorize(text.array[is_other.to_numpy()])
    found = text.astype(TEXT)
    found[is_other] = pd.array([*map(read, distinct.tolist()), None], TEXT)[codes]
    return found


def _split_amount(cell: str) -> tuple[str, str | None]:
    """Return the signed digits and the unit, which is None unless the cell is an amount."""
    cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)  # full-width digits, odd spaces
    if cell.endswith((".-", ",-")):  # a round price, and no minus
        cell = cell[:-1]
    elif cell.endswith("-") or cell[:1] + cell[-1:] == "()":
        cell = "-" + cell[:-1].removeprefix("(")
    if (parts := _AMOUNT.fullmatch(cell)) is None:
        return cell, None
    sign, currency, digits, unit = parts.groups("")
    return sign + digits, currency + re.sub(r"(?<=[a-z]{2})s\.?$", "", unit)  # 1 year, 2 years


def parse_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """Read numbers whose decimal mark is "point" or "comma"; the other may group thousands.

    A unit is ignored, except that a percentage is divided by 100.
    """
    digits = _read(text, _BARE, lambda cell: _split_amount(cell)[0])
    digits = digits.where(matches(digits, f"{_NUMBERS[decimal]}|[+-]?(?i:inf|infinity)"))
    ignored = "[. ']" if decimal == "comma" else "[, ']"
    cells = pc.replace_substring_regex(pa.array(digits.array), rf"^\+|{ignored}", "")
    numbers = np.asarray(pc.replace_substring(cells, ",", ".").cast(pa.float64()))
    if text.str.contains("[%\uff05]").any():
        numbers = numbers / np.where(units_of(text).fillna("") == "%", 100, 1)
    return pd.Series(numbers, index=text.index)


def parse_either_numbers(text: pd.Series) -> pd.Series:
    """Read each cell under whichever decimal mark suits it."""
    numbers = parse_numbers(text, "point")
    if numbers.count() == text.count():
        return numbers
    return numbers.fillna(parse_numbers(text, "comma"))


def units_of(text: pd.Series) -> pd.Series:
    """The currency or unit beside each number: "" if it has none, and missing for other cells."""
    return _read(text.mask(matches(text, _BARE), ""), "", lambda cell: _split_amount(cell)[1])


def is_currency(unit: str) -> bool:
    return re.fullmatch(rf"(?:(?:{_CURRENCY})\.?){{1,2}}", unit) is not None


def looks_like_date(text: pd.Series) -> pd.Series:
    """Tell which cells have the shape of a date, whether or not the day exists."""
    return _read(text, ISO_DATE, lambda cell: _as_iso(cell, "dmy", "dmy")).notna()


def are_dotted_months(text: pd.Series) -> bool:
    """Whether the cells are months such as 03.2024, and only look like numbers."""
    fits = matches(text.dropna(), r"(0[1-9]|1[0-2])\.(19|20)\d\d")
    return bool(fits.all() and text.str.startswith("0").any())


def are_seasons(text: pd.Series) -> bool:
    """Whether the cells are spans of two years, such as 2010-11, and only look like months."""
    spans = (re.fullmatch(r"(\d{4})[/-](\d\d)", cell) for cell in text.dropna())
    return all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)


def parse_dates(text: pd.Series, order: str, dotted_order: str = "dmy") -> pd.Series:
    """Rewrite dates as ISO 8601 text. A month, a quarter or a week becomes its first day.

    The orders are "dmy" or "mdy", for dates like 01/02/2024 and like 01.02.2024.
    """
    iso = _read(text, ISO_DATE, lambda cell: _as_iso(cell, order, dotted_order))
    return iso.where(pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce").notna())


def _as_iso(cell: str, order: str, dotted_order: str) -> str | None:
    cell, time = _WEEKDAY.sub("", cell), ""
    if cell.endswith(" UTC"):
        cell = cell.removesuffix(" UTC") + "Z"
    if re.fullmatch(ISO_DATE, cell):
        return cell
    if clock := _CLOCK.search(cell):
        hour, minute, second, half = clock.groups("00")
        if half != "00" and int(hour) <= 12:
            hour = str(int(hour) % 12 + 12 * (half in "pP"))
        cell, time = cell[: clock.start()], f" {hour:0>2}:{minute}:{second}"
    day = _as_iso_day(cell, order, dotted_order)
    return day and day + time


@functools.lru_cache(2**14)
def _as_iso_day(cell: str, order: str, dotted_order: str) -> str | None:
    if (found := next(filter(None, (form.fullmatch(cell) for form in _DAYS)), None)) is None:
        return None
    parts = found.groupdict()
    year, month, day = int(parts["year"]), parts.get("month", "1"), parts.get("day", "1")
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "week" in parts:
        start = datetime.date.fromisocalendar(year, 1, 1)
        return str(start + datetime.timedelta(weeks=int(parts["week"]) - 1))
    if "first" in parts:
        is_day_first = (dotted_order if "dot" in parts else order) == "dmy"
        day, month = (parts["first"], parts["second"])[:: 1 if is_day_first else -1]
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    elif month.isalpha():
        month = _MONTHS.index(month.casefold()) + 1
    return f"{year:04}-{month:0>2}-{day:0>2}"


def parse_durations(text: pd.Series) -> pd.Series:
    """Read times of day and lengths of time, such as 09:30 or 2 days 01:00:00."""
    text = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    fits = matches(text, r"-?\d+ days?|(?:-?\d+ days?,? \+?)?\d+:\d\d:\d\d(?:\.\d+)?")
    return pd.to_timedelta(text.astype(object).where(fits, None), errors="coerce")
