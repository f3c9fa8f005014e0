"""The sets of rows that are checked apart. None is chosen by looking at the outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, ColumnCoding
from gpu_pasr._tables.decoding import show_value

ALL_ROWS, PREDICTION = "all rows", "prediction"
_FEWEST_ROWS = 20
_MOST_FEATURES, _MOST_LEVELS = 40, 12
_FEATURE_PARTS, _PREDICTION_PARTS = 4, 5


class Column(NamedTuple):
    label: str
    coding: ColumnCoding
    values: Floats


class Slice(NamedTuple):
    """`by` is what the rows were divided by. `check` is set if the slice is for only that one."""

    by: str
    name: str
    is_in: np.ndarray
    check: int | None = None


def by_predictions(predictions: Floats) -> Iterator[Slice]:
    """For each of the k columns of `predictions` in turn."""
    for check, values in enumerate(predictions.T):
        for part in cut(Column(PREDICTION, ColumnCoding(), values), _PREDICTION_PARTS):
            yield part._replace(check=check)


def by_features(columns: Iterable[Column], prediction: Floats) -> Iterator[Slice]:
    """Of many features, those along which `prediction`, (m,), varies most."""
    columns, centred = list(columns), prediction - prediction.mean()

    def spread(column: Column) -> float:
        return sum(centred[part.is_in].sum() ** 2 / part.is_in.sum() for part in cut(column))

    if len(columns) > _MOST_FEATURES:
        columns = sorted(columns, key=spread, reverse=True)[:_MOST_FEATURES]
    return itertools.chain.from_iterable(map(cut, columns))


def cut(column: Column, n_parts: int = _FEATURE_PARTS) -> Iterator[Slice]:
    """Its commonest values if it has few, or else parts of equal size; and its missing cells."""
    label, coding, values = column
    is_missing = np.isnan(values)
    known = values[~is_missing]
    levels, counts = np.unique_counts(known)
    parts: list[tuple[str, np.ndarray]]
    if coding.kind in (CATEGORY, BOOLEAN) or len(levels) <= n_parts:
        common = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
        parts = [
            (f"is {show_value(level, coding, np.ptp(known))}", values == level) for level in common
        ]
    else:
        n_parts = max(1, min(n_parts, len(known) // _FEWEST_ROWS))
        ends = np.quantile(known, np.arange(1, n_parts) / n_parts, method="lower")
        places = np.where(is_missing, -1, np.searchsorted(ends, values))
        members = [places == place for place in np.unique(places[~is_missing])]
        parts = [(_describe(values[is_in], coding), is_in) for is_in in members]
    for words, is_in in [*parts, ("is missing", is_missing)]:
        if _FEWEST_ROWS <= is_in.sum() < len(values):
            yield Slice(label, f"{label} {words}", is_in)


def _describe(values: Floats, coding: ColumnCoding) -> str:
    low, high = (show_value(end, coding, np.ptp(values)) for end in (values.min(), values.max()))
    return f"is {low}" if low == high else f"from {low} to {high}"
