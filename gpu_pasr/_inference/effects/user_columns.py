"""The user's own columns as a matrix, whatever a pipeline makes of them.

An effect is per unit of the user's column, and a step that has seen the outcome must not pass it to
the models here. So the pipeline only tells which columns count. The exception is a column that is
of no use without it, such as free text, which stands as the outputs that depend on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from gpu_pasr._core.arrays import Floats, Indices, to_host
from gpu_pasr._intake.intake import Features
from gpu_pasr._tables.columns import ColumnCoding

_PROBE_ROWS = 256


@dataclass(frozen=True)
class Feature:
    """One of the user's columns, and the columns of the matrix that stand for it.

    `is_own` is False if those are a pipeline's outputs. There are none if the pipeline drops it.
    """

    name: str | int
    columns: tuple[int, ...]
    is_own: bool = True


def user_columns(
    features: Features, forest_X: Floats, owner: str
) -> tuple[Floats, tuple[Feature, ...], tuple[ColumnCoding, ...]]:
    """The matrix, (n, p), the user's features, and the coding of each of the matrix's columns."""
    names: Any = features.names or range(features.n_features)
    if features.preprocessing is None:
        own = tuple(Feature(name, (column,)) for column, name in enumerate(names))
        return forest_X, own, features.encoder.columns
    if (table := features.preprocessing.table) is None:
        raise ValueError(
            f"This {owner} is from a release that did not keep a pipeline's input. Fit it again."
        )

    frame = _as_frame(table)
    found: list[Feature] = []
    columns: dict[tuple[str, int], tuple[Floats, ColumnCoding]] = {}
    for position, name in enumerate(names):
        outputs = _outputs_of(position, frame, table, features, owner).tolist()
        coded = _coded(frame.iloc[:, position], repr(name)) if outputs else None
        if coded is None:
            new = {("output", j): (forest_X[:, j], features.encoder.columns[j]) for j in outputs}
        else:
            new = {("input", position): coded}
        columns |= new
        places = {source: place for place, source in enumerate(columns)}
        found.append(Feature(name, tuple(places[source] for source in new), coded is not None))
    if not columns:
        raise ValueError("No column of X changes what the pipeline gives the forest.")
    values, codings = zip(*columns.values(), strict=True)
    return np.column_stack(values), tuple(found), codings


def _coded(column: pd.Series, label: str) -> tuple[Floats, ColumnCoding] | None:
    """None for cells that only the pipeline can read, and for text that seldom repeats."""
    try:
        coding = ColumnCoding.fit(column, label)
        values = coding.encode(column, label)
    except (TypeError, ValueError):
        return None
    is_of_use = 2 * len(coding.levels) <= len(column) and not np.isinf(values).any()
    return (values, coding) if is_of_use else None


def _outputs_of(
    position: int, frame: pd.DataFrame, table: Any, features: Features, owner: str
) -> Indices:
    """The forest's columns that move when one of the user's is given other values of its own."""
    column = frame.iloc[:, position]
    try:
        distinct = np.flatnonzero(~column.duplicated())
    except TypeError:  # cells that cannot be hashed
        distinct = np.arange(len(frame))
    rows = np.linspace(0, len(frame) - 1, _PROBE_ROWS).astype(np.intp)
    donors = distinct[np.linspace(0, len(distinct) - 1, _PROBE_ROWS).round().astype(np.intp)]
    probe = frame.iloc[np.tile(rows, 2)].reset_index(drop=True)
    donors = np.roll(donors, _PROBE_ROWS // 3)
    probe.isetitem(position, column.iloc[np.concatenate([rows, donors])].reset_index(drop=True))
    before, after = np.split(to_host(features.transform(_like(table, probe), owner)), 2)
    return np.flatnonzero(~np.isclose(before, after, 1e-12, 0, equal_nan=True).all(axis=0))


def _as_frame(table: Any) -> pd.DataFrame:
    if sparse.issparse(table):
        return pd.DataFrame(table.toarray())
    if isinstance(table, pd.DataFrame | pd.Series | list | tuple):
        return pd.DataFrame(table if _is_matrix(table) else pd.Series(list(table)))
    wrapped = nw.from_native(table, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return wrapped.to_pandas()
    return pd.DataFrame(to_host(table) if hasattr(table, "__cuda_array_interface__") else table)


def _is_matrix(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) or np.asarray(table[:1], dtype=object).ndim == 2


def _like(table: Any, frame: pd.DataFrame) -> Any:
    """`frame` as the kind of table that the pipeline was given."""
    if isinstance(table, pd.DataFrame):
        return frame
    if sparse.issparse(table):
        return type(table)(frame.to_numpy())
    wrapped = nw.from_native(table, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return nw.from_arrow(frame, backend=wrapped.implementation).to_native()
    return frame.to_numpy() if _is_matrix(table) else frame.iloc[:, 0]
