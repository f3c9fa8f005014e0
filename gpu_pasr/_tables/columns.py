"""How the cells of one column become the numbers that a tree splits on."""

import datetime
import decimal
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from gpu_pasr._core.stored import saved
from gpu_pasr._core.warnings import warn

NUMBER, BOOLEAN, CATEGORY, DATE, DURATION = "number", "boolean", "category", "date", "duration"
ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:Z|[+-]\d\d(?::?\d\d)?))?)?"
_ISO_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_CELL_TYPES = (str, numbers.Real, decimal.Decimal, np.bool_, datetime.date, np.datetime64)


@saved
@dataclass(frozen=True)
class ColumnCoding:
    """What training showed about a column. Plain data, because it is saved with the model.

    Attributes
    ----------
    kind : {"number", "boolean", "category", "date", "duration"}
    levels : tuple of str
        The categories; each is coded as its position here.
    origin : int
        Dates are coded as seconds since this Unix time, the earliest in training, which leaves
        more digits to a backend that works in float32.
    zoned : bool
        Whether the dates carry a time zone.
    """

    kind: str = NUMBER
    levels: tuple[str, ...] = ()
    origin: int = 0
    zoned: bool = False

    @classmethod
    def fit(cls, values: pd.Series, label: str) -> Self:
        """Choose the coding of `values`; `label` names the column in messages."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            if values.cat.ordered:
                return cls(CATEGORY, tuple(dict.fromkeys(map(_level_name, values.cat.categories))))
            return cls(CATEGORY, _sorted_levels(values))
        values = _with_natural_dtype(values, label)
        kind = _kind_of_dtype(values) or _kind_of_text(values, label)
        if kind == CATEGORY:
            return cls(CATEGORY, _sorted_levels(values))
        if kind == DATE and values.notna().any():
            dates = _as_dates(values, label).dropna()
            whole_seconds, _ = _split_seconds(dates)
            return cls(DATE, origin=int(whole_seconds.min()), zoned=dates.dt.tz is not None)
        return cls(kind)

    def encode(self, values: pd.Series, label: str) -> np.ndarray:
        """Return `values` as float64 of shape (m,), with NaN for a missing cell."""
        if self.kind == CATEGORY:
            return self._encode_categories(values, label)
        values = _with_natural_dtype(values, label)
        if values.isna().all():
            return np.full(len(values), np.nan)
        found = _kind_of_dtype(values)
        if found is None and self.kind == DURATION:
            found = "text"
        if found not in (None, self.kind) and {found, self.kind} != {NUMBER, BOOLEAN}:
            raise ValueError(
                f"Column {label} held {self.kind} values in training but holds {found} values "
                "here. Convert it to the type it had in training."
            )
        if self.kind == DATE:
            values = _as_dates(values, label)
            if (values.dt.tz is not None) != self.zoned:
                raise ValueError(
                    f"The dates in column {label} had {'a' if self.zoned else 'no'} time zone in "
                    f"training but have {'none' if self.zoned else 'one'} here. Make them alike."
                )
        if self.kind in (DATE, DURATION):
            whole, fraction = _split_seconds(values)
            return np.where(values.isna(), np.nan, whole.astype(float) - self.origin + fraction)
        if found is None:
            parsed = _text_as_numbers(values)
            _refuse_strays(values, parsed.notna(), label, "numbers")
            values = parsed
        return values.to_numpy(dtype=np.float64, na_value=np.nan)

    def _encode_categories(self, values: pd.Series, label: str) -> np.ndarray:
        rows, distinct = _factorize(values, label)
        code_of = {level: float(code) for code, level in enumerate(self.levels)}
        names = [_level_name(value) for value in distinct]
        if unseen := sorted({name for name in names if name not in code_of and name.strip()}):
            warn(
                f"Column {label} has categories that were not in the training data, which are "
                f"treated as missing: {quoted_list(unseen)}."
            )
        # A missing cell has row code -1, which picks the final NaN.
        return np.array([*(code_of.get(name, np.nan) for name in names), np.nan])[rows]


def quoted_list(items: Iterable[object], limit: int = 8) -> str:
    """List the first few items for a message."""
    items = list(items)
    shown = ", ".join(map(repr, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def mostly(values: pd.Series, fits: pd.Series) -> bool:
    """Tell whether `fits` holds for half of the filled cells or most of the distinct values.

    The second test catches a column of measurements in which one word fills most rows.
    """
    if not fits.any():
        return False
    return 2 * fits.sum() >= values.count() or 2 * values[fits].nunique() > values.nunique()


def _level_name(value: Any) -> str:
    # 1 and 1.0 are one category: a missing cell turns a column of integers into floats.
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value)


def _sorted_levels(values: pd.Series) -> tuple[str, ...]:
    names = pd.Series(sorted({_level_name(value) for value in values.dropna().unique()}), dtype=str)
    names = names[names.str.strip() != ""]
    as_numbers = _text_as_numbers(names)
    if as_numbers.notna().all():
        names = names.iloc[np.argsort(as_numbers.to_numpy(), kind="stable")]
    return tuple(names)


def _factorize(values: pd.Series, label: str) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(values)
    except (TypeError, pa.ArrowException):
        raise _unsupported_cell(label, "nested") from None


def _unsupported_cell(label: str, type_name: str) -> TypeError:
    return TypeError(
        f"Column {label} holds {type_name} values, but each cell of the X argument must be a "
        "string, a number, a boolean, a date or a duration. Convert or drop the column."
    )


def _with_natural_dtype(values: pd.Series, label: str) -> pd.Series:
    """Return numbers, booleans, dates or durations under such a dtype, and the rest as text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pa.array(values).to_pandas()
    if types.is_complex_dtype(values.dtype):
        raise ValueError(f"Complex data not supported: split column {label} into real columns.")
    if _kind_of_dtype(values):
        return values
    if not isinstance(values.dtype, pd.StringDtype):
        values = _unbox(values.astype(object), label)
        if _kind_of_dtype(values):
            return values
    text = values.astype("string")
    return text.mask(text.str.strip().eq("").fillna(False))


def _unbox(cells: pd.Series, label: str) -> pd.Series:
    """Give Python objects of one sort their own dtype; leave strings and mixtures alone."""
    cells = cells.where(cells.notna(), None)
    match types.infer_dtype(cells, skipna=True):
        case "empty" | "integer" | "floating" | "mixed-integer-float" | "decimal":
            return cells.astype(np.float64)
        case "boolean":
            return cells.astype("boolean")
        case "date" | "datetime" | "datetime64":
            zoned = cells.dropna().map(lambda cell: getattr(cell, "tzinfo", None) is not None)
            return pd.to_datetime(cells, utc=_all_zoned(zoned, label))
        case "timedelta" | "timedelta64":
            return pd.to_timedelta(cells)
        case "time":
            return pd.to_timedelta(cells.map(datetime.time.isoformat, na_action="ignore"))
    for cell in cells.dropna():
        if not isinstance(cell, _CELL_TYPES):
            raise _unsupported_cell(label, type(cell).__name__)
    return cells


def _kind_of_dtype(values: pd.Series) -> str | None:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    return {"b": BOOLEAN, "i": NUMBER, "u": NUMBER, "f": NUMBER, "M": DATE, "m": DURATION}.get(
        values.dtype.kind
    )


def _kind_of_text(text: pd.Series, label: str) -> str:
    for kind, fits in ((NUMBER, _text_as_numbers(text).notna()), (DATE, _is_iso_date(text))):
        if mostly(text, fits):
            remedy = ", or give the column a categorical dtype if these are categories"
            _refuse_strays(text, fits, label, f"{kind}s", remedy)
            return kind
    return CATEGORY if text.notna().any() else NUMBER


def _text_as_numbers(text: pd.Series) -> pd.Series:
    # pandas' own parser is quick to recognise a number but may be off in the last digit.
    is_number = pd.to_numeric(text, errors="coerce").notna()
    return text.astype(object).where(is_number, None).astype(np.float64)


def _is_iso_date(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(ISO_DATE, na=False).astype(bool)


def _refuse_strays(
    text: pd.Series, fits: pd.Series, label: str, expected: str, remedy: str = ""
) -> None:
    strays = np.flatnonzero(text.notna() & ~fits)
    if strays.size:
        raise ValueError(
            f"Column {label} should hold {expected}, but row {strays[0]} (counting from 0) has "
            f"{text.iloc[strays[0]]!r}. Correct the cell or make it missing{remedy}."
        )


def _as_dates(values: pd.Series, label: str) -> pd.Series:
    if values.dtype.kind == "M":
        return values
    _refuse_strays(values, _is_iso_date(values), label, "dates such as 2024-03-31")
    zoned = _all_zoned(values.dropna().str.contains(_ISO_ZONE), label)
    dates = pd.to_datetime(values, format="ISO8601", utc=zoned, errors="coerce")
    _refuse_strays(values, dates.notna(), label, "dates")
    return dates


def _all_zoned(zoned: pd.Series, label: str) -> bool:
    if zoned.any() and not zoned.all():
        raise ValueError(f"Column {label} mixes dates with and without a time zone. Use one form.")
    return bool(zoned.any())


def _split_seconds(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Split dates or durations into whole seconds and a fraction, alike for every time unit."""
    unit = values.dt.unit
    ticks = values.to_numpy(dtype=f"{values.dtype.kind}8[{unit}]").view(np.int64)
    whole, rest = np.divmod(ticks, _TICKS_PER_SECOND[unit])
    return whole, rest / _TICKS_PER_SECOND[unit]
