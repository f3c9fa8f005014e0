"""The one place where a user's X becomes a checked matrix of floats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from gpu_pasr._core.stored import saved
from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import NUMBER, ColumnCoding, quoted_list


@saved
@dataclass(frozen=True)
class TableEncoder:
    """Codes a table as float64, one output column for each training column.

    The coding never looks at the outcome, so it stays valid when outcomes are redrawn.

    Attributes
    ----------
    columns : tuple of ColumnCoding
    feature_names : tuple of str or None
        None if the training table had no names, in which case columns match by position.
    """

    columns: tuple[ColumnCoding, ...]
    feature_names: tuple[str, ...] | None = None

    @property
    def n_features(self) -> int:
        """The number of training columns."""
        return len(self.columns)

    @classmethod
    def fit(cls, X: Any, owner: str = "the model") -> Self:
        """Learn the coding of `X`, of shape (n, p); `owner` names the estimator in messages."""
        table = as_table(X, owner)
        if isinstance(table, np.ndarray):
            return cls((ColumnCoding(),) * table.shape[1])
        names = names_of(table)
        if names is not None:
            _refuse_duplicates(names)
        columns = (
            ColumnCoding.fit(_column(table, j), _label(names, j)) for j in range(table.shape[1])
        )
        return cls(tuple(columns), names)

    def transform(self, X: Any, owner: str = "the model") -> np.ndarray:
        """Return `X` as float64 of shape (m, p), with NaN for missing cells.

        A float64 array comes back as it is, so the caller must not write to the result.
        """
        table = as_table(X, owner)
        positions = self._locate(table, owner)
        if isinstance(table, np.ndarray) and all(c.kind == NUMBER for c in self.columns):
            for j in np.flatnonzero(np.isinf(table).any(axis=0)).tolist():
                _refuse_infinity(table[:, j], _label(self.feature_names, j))
            return table
        encoded = np.empty((table.shape[0], self.n_features))
        for j, position in enumerate(positions):
            encoded[:, j] = self.encode_column(j, _column(table, position))
        return encoded

    def encode_column(self, position: int, values: Any) -> np.ndarray:
        """Code `values`, of shape (k,), as cells of the training column at `position`."""
        label = _label(self.feature_names, position)
        encoded = self.columns[position].encode(pd.Series(values), label)
        _refuse_infinity(encoded, label)
        return encoded

    def _locate(self, table: Any, owner: str) -> Sequence[int]:
        """Find the position in `table` of each training column."""
        names = names_of(table)
        if names is not None and self.feature_names is not None:
            position_of = {name: j for j, name in enumerate(names)}
            require_columns(self.feature_names, names, owner)
            wanted = set(self.feature_names)
            _refuse_duplicates([name for name in names if name in wanted])
            return [position_of[name] for name in self.feature_names]
        if table.shape[1] != self.n_features:
            raise ValueError(
                f"X has {table.shape[1]} features, but {owner} is expecting {self.n_features} "
                "features as input."
            )
        if names != self.feature_names:
            mismatch = (
                f"X has feature names, but {owner} was fitted without feature names"
                if names
                else f"X does not have valid feature names, but {owner} was fitted with them"
            )
            warn(f"{mismatch}; columns are matched by position.")
        return range(self.n_features)


def row_index(X: Any) -> pd.Index | None:
    """Return the index of a pandas frame, or None for any other table."""
    return X.index if isinstance(X, pd.DataFrame) else None


def as_table(X: Any, owner: str) -> Any:
    """Return a float64 array if `X` is plainly numeric, else a pandas or narwhals frame."""
    if sparse.issparse(X):
        raise TypeError(f"X is sparse, but {owner} needs dense data here. Pass X.toarray().")
    if not isinstance(X, pd.DataFrame):
        X = nw.from_native(X, pass_through=True)
    if isinstance(X, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Compute it first, for example with X.collect().")
    if isinstance(X, pd.DataFrame | nw.DataFrame):
        if 0 in X.shape:
            raise ValueError(f"X has shape {X.shape}, but needs at least one row and one column.")
        return X
    array = _as_array(X)
    if array.dtype.names:
        return as_table(pd.DataFrame(array), owner)
    is_numeric = array.dtype.kind in "biufc"
    array = check_array(
        array, dtype=np.float64 if is_numeric else None, ensure_all_finite=False, input_name="X"
    )
    return array if is_numeric else pd.DataFrame(array)


def _as_array(X: Any) -> np.ndarray:
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), np.nan, X if X.dtype.kind != "U" else X.astype("O"))
    try:
        array = np.asarray(X)
    except ValueError:
        raise ValueError("The rows of X differ in length. Mark missing cells with None.") from None
    if array.ndim == 0:
        raise ValueError(
            f"Expected a 2D array or a data frame for X, got {type(X).__name__}. Reshape your "
            "data to one row for each observation."
        )
    # NumPy turns the numbers and NaNs of a list into strings if any cell is a string.
    return np.asarray(X, dtype=object) if array.dtype.kind in "UT" else array


def names_of(table: Any) -> tuple[str, ...] | None:
    """A frame's column labels as text. The default labels, 0, 1, 2 and so on, are no names."""
    if isinstance(table, np.ndarray) or list(table.columns) == list(range(table.shape[1])):
        return None
    return tuple(map(str, table.columns))


def require_columns(wanted: Sequence[str], found: Sequence[str], owner: str) -> None:
    present = set(found)
    if absent := [name for name in wanted if name not in present]:
        raise ValueError(
            f"X lacks columns that {owner} was fitted with: {quoted_list(absent)}. "
            f"Its columns are {quoted_list(found)}."
        )


def _label(names: Sequence[str] | None, position: int) -> str:
    return repr(names[position]) if names else str(position)


def _column(table: Any, position: int) -> pd.Series:
    if isinstance(table, np.ndarray):
        return pd.Series(table[:, position])
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    column = table[:, position]
    if column.dtype in (nw.Int128, nw.UInt128):  # Arrow, the way to pandas, has no such type
        column = column.cast(nw.Float64)
    return column.to_pandas()


def _refuse_duplicates(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has duplicate column names: {quoted_list(repeated)}. Rename them.")


def _refuse_infinity(values: np.ndarray, label: str) -> None:
    rows = np.flatnonzero(np.isinf(values))
    if rows.size:
        raise ValueError(
            f"Column {label} of X contains infinity in row {rows[0]} (counting from 0). Replace "
            "it with a finite number, or with NaN to mark it as missing."
        )
