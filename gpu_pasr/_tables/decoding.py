"""From a coded cell back to what its user knows it as."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, DATE, DURATION, ColumnCoding


def label_of(value: float, coding: ColumnCoding) -> Any:
    """The cell as a Python or pandas value."""
    if coding.kind == CATEGORY:
        return coding.levels[int(value)]
    if coding.kind == BOOLEAN:
        return bool(value)
    if coding.kind == DATE:
        return pd.Timestamp(coding.origin + value, unit="s", tz="UTC" if coding.zoned else None)
    if coding.kind == DURATION:
        return pd.Timedelta(value, unit="s")
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def show_value(value: float, coding: ColumnCoding, span: float = 0.0) -> str:
    """The cell as text, with digits enough to place it within a `span`."""
    if coding.kind == DATE:
        moment = str(np.datetime64(coding.origin + round(value), "s")).replace("T", " ")
        return moment.removesuffix(" 00:00:00") + " UTC" * coding.zoned
    if coding.kind == DURATION:
        return str(datetime.timedelta(seconds=value))
    if coding.kind in (CATEGORY, BOOLEAN):
        return repr(label_of(value, coding))
    size = math.log10(abs(value)) if 0 < abs(value) < 1e15 else 0
    to_place = size - math.log10(span) + 3 if 0 < span < math.inf else 0
    return f"{value:.{int(min(max(4, size + 1, to_place), 15))}g}"
