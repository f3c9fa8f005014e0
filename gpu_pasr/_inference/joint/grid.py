"""The rows that a partial-dependence curve averages over.

The feature is replaced in the user's own table, so that pipelines and the coding of categories and
dates treat the new rows as they treat any others.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpu_pasr._core.checks import check_count, is_integer
from gpu_pasr._core.run import Run
from gpu_pasr._inference.fitted import Fitted
from gpu_pasr._intake.intake import Features
from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, ColumnCoding, quoted_list
from gpu_pasr._tables.encoder import as_table, names_of
from gpu_pasr._tables.frames import as_frame, in_type_of
from gpu_pasr._tables.sparse import densify

_TRIMMED_SHARE = 0.05
_BYTES_PER_CELL = 32


@dataclass(frozen=True, eq=False)
class Grid:
    """`table` holds all of X once for each of `values`, in that order."""

    feature: str | int
    values: np.ndarray
    is_categorical: bool
    table: Any


def lay_grid(X: Any, feature: Any, grid: Any, fitted: Fitted, owner: str, run: Run) -> Grid:
    X = densify(X, run, fitted.features.absent_is_missing and not fitted.features.preprocessing)
    table = as_table(X.get() if hasattr(X, "__cuda_array_interface__") else X, owner)
    frame = as_frame(table)
    name, position = _locate(feature, fitted.features, frame)
    column = frame.iloc[:, position]
    coding = ColumnCoding.fit(column, repr(name))
    is_categorical = coding.kind in (CATEGORY, BOOLEAN)
    if np.ndim(grid) == 0:
        size = check_count("grid", grid, 2, alternatives="a list of values or ")
        if known := _training_categories(name, fitted, owner):
            values, is_categorical = _given_values(_as_users(known, column), column), True
        else:
            values = _observed_values(column, coding, size, repr(name))
    else:
        values = _given_values(grid, column)

    run.reserve(
        _BYTES_PER_CELL * len(values) * frame.size,
        f"Partial dependence at {len(values):,} values for each of {len(frame):,} rows",
    )
    stacked = frame.iloc[np.tile(np.arange(len(frame)), len(values))].reset_index(drop=True)
    stacked.isetitem(position, values.repeat(len(frame)).reset_index(drop=True))
    if isinstance(table, np.ndarray):
        stacked = stacked.to_numpy(object if values.dtype.kind not in "biuf" else np.float64)
    else:
        stacked = in_type_of(table, stacked)
    return Grid(name, values.to_numpy(), is_categorical, stacked)


def _locate(feature: Any, features: Features, frame: pd.DataFrame) -> tuple[str | int, int]:
    """The feature's name, or its number if the model knows no names, and its place in `frame`."""
    names = features.names or ()
    has_names = names_of(frame) is not None
    is_label = has_names and isinstance(feature, Hashable) and feature in list(frame.columns)
    if (is_label or isinstance(feature, str)) and str(feature) in names:
        number = names.index(str(feature))
    elif is_integer(feature) and 0 <= feature < features.n_features:
        number = int(feature)
    else:
        by_name = f", or one of the names {quoted_list(names)}" if names else ""
        raise ValueError(
            f"feature must be a column's position, from 0 to {features.n_features - 1}{by_name}; "
            f"got {feature!r}."
        )
    if not names:
        return number, number
    place = list(map(str, frame.columns)).index(names[number]) if has_names else number
    return names[number], place


def _training_categories(name: str | int, fitted: Fitted, owner: str) -> list[Any]:
    """In order, whether or not the rows at hand have them. Empty for any other kind of column."""
    features = fitted.features
    number = (features.names or ()).index(name) if isinstance(name, str) else name
    if features.preprocessing is None:
        coding, codes = features.encoder.columns[number], fitted.backend.problem.host_X[:, number]
        levels = (False, True) if coding.kind == BOOLEAN else coding.levels
        return [levels[int(code)] for code in np.unique(codes[~np.isnan(codes)])] if levels else []
    if (table := features.preprocessing.table) is None or sparse.issparse(table):
        return []
    column = as_frame(as_table(table, owner)).iloc[:, number]
    if (coding := ColumnCoding.fit(column, repr(name))).kind not in (CATEGORY, BOOLEAN):
        return []
    return list(_observed_values(column, coding, 2, repr(name)))


def _as_users(known: list[Any], column: pd.Series) -> list[Any]:
    """The categories as `column` spells them, since the model keeps only their names."""
    is_typed = isinstance(column.dtype, pd.CategoricalDtype)
    own = {str(value): value for value in (column.cat.categories if is_typed else column.unique())}
    return [own.get(str(value), value) for value in known]


def _observed_values(column: pd.Series, coding: ColumnCoding, size: int, label: str) -> pd.Series:
    """Every category, or at most `size` of the column's own values, evenly spaced in rank."""
    codes = coding.encode(column, label)
    present = np.flatnonzero(~np.isnan(codes))
    if len(present) == 0:
        raise ValueError(f"Column {label} is missing in every row of X. Pass its values as grid.")
    distinct, first = np.unique(codes[present], return_index=True)
    if coding.kind != CATEGORY and len(distinct) > size:
        ranks = np.linspace(_TRIMMED_SHARE, 1 - _TRIMMED_SHARE, size)
        chosen = np.unique(np.quantile(codes[present], ranks, method="nearest"))
        if len(chosen) == 1:  # one value fills nearly every row
            chosen = np.unique(np.quantile(distinct, np.linspace(0, 1, size), method="nearest"))
        first = first[np.searchsorted(distinct, chosen)]
    return column.iloc[present[first]]


def _given_values(grid: Any, column: pd.Series) -> pd.Series:
    if np.ndim(grid) != 1 or len(grid) == 0:
        raise ValueError(
            f"grid must be a number of values or a list of them; got shape {np.shape(grid)}."
        )
    values = pd.Series(list(grid))
    if isinstance(column.dtype, pd.CategoricalDtype) and values.isin(column.cat.categories).all():
        return values.astype(column.dtype)
    return values
