"""A table in the user's own columns, before any pipeline, as numbers."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import pickled
from gpu_pasr._intake.intake import Features
from gpu_pasr._intake.probing import moved_outputs
from gpu_pasr._tables.columns import CATEGORY, ColumnCoding
from gpu_pasr._tables.encoder import as_table, names_of
from gpu_pasr._tables.frames import as_frame

# Probing takes time as the square of the columns. A wider table is judged after its pipeline.
_MOST_COLUMNS = 500
_PROBES = 12
# Text with more distinct values than this is no category worth keeping.
_MOST_LEVELS = 1000
#: Each column's label, coding and values.
Cells = tuple[tuple[str, ColumnCoding, Floats], ...]


@pickled
@dataclass(frozen=True, eq=False)
class View:
    """Some columns of a table: their places, their names in messages, and their codings."""

    positions: tuple[int, ...]
    labels: tuple[str, ...]
    codings: tuple[ColumnCoding, ...]

    @classmethod
    def of_matrix(cls, features: Features) -> View:
        """The columns that the forest sees."""
        names, places = features.encoder.feature_names, range(features.encoder.n_features)
        unnamed = "column {}" if features.preprocessing is None else "the pipeline's output {}"
        labels = tuple(repr(names[j]) if names else unnamed.format(j) for j in places)
        return cls(tuple(places), labels, features.encoder.columns)

    @classmethod
    def of_pipeline(cls, features: Features, X: Any) -> View | None:
        """The columns of `X` that the pipeline uses, or None if `X` is no plain table."""
        frame = _frame(features, X)
        if frame is None or frame.shape[1] > _MOST_COLUMNS:
            return None
        codings, names = {}, features.names
        for position in _used_columns(features, frame, X):
            codings[position] = ColumnCoding(CATEGORY)
            with contextlib.suppress(TypeError, ValueError):
                if (coding := ColumnCoding.fit(frame.iloc[:, position], "")).kind != CATEGORY:
                    codings[position] = coding
        labels = tuple(repr(names[j]) if names else f"column {j}" for j in codings)
        return cls(tuple(codings), labels, tuple(codings.values())) if codings else None

    def _cells(self, features: Features, X: Any) -> pd.DataFrame | None:
        """These columns of a table that the pipeline has accepted."""
        frame = _frame(features, X)
        return None if frame is None else frame.iloc[:, list(self.positions)]

    def spell_out(self, features: Features, X: Any) -> Cells | None:
        """These columns of `X`, coded afresh so that categories keep their names."""
        if (frame := self._cells(features, X)) is None:
            return None
        found = []
        for place, label in enumerate(self.labels):
            with contextlib.suppress(TypeError, ValueError):
                coding = ColumnCoding.fit(column := frame.iloc[:, place], label)
                if len(coding.levels) <= _MOST_LEVELS:
                    found.append((label, coding, coding.encode(column, label)))
        return tuple(found) or None

    def read(self, features: Features, X: Any, n_rows: int) -> Floats:
        """Shape (n_rows, columns). A category becomes a hash, and what cannot be read is NaN."""
        values = np.full((n_rows, len(self.positions)), np.nan)
        if (frame := self._cells(features, X)) is not None:
            for place, coding in enumerate(self.codings):
                # A pipeline may take cells that the package itself would refuse.
                with contextlib.suppress(TypeError, ValueError):
                    values[:, place] = _numbers(frame.iloc[:, place], coding)
        return values


def _numbers(column: pd.Series, coding: ColumnCoding) -> Any:
    if coding.kind != CATEGORY:
        return coding.encode(column, "")
    return pd.util.hash_pandas_object(column.astype(str), index=False).to_numpy() >> np.uint64(12)


def _frame(features: Features, X: Any) -> pd.DataFrame | None:
    """The columns that the pipeline takes, in its order."""
    try:
        frame = as_frame(as_table(X, ""))
    except (TypeError, ValueError):  # sparse, on a device, or a list of documents
        return None
    if features.names and (found := names_of(frame)):
        return frame.iloc[:, [found.index(name) for name in features.names]]
    return frame if frame.shape[1] == features.n_features else None


def _used_columns(features: Features, frame: pd.DataFrame, X: Any) -> list[int]:
    """Those whose cells move the pipeline's output. An id that it drops is of no concern."""
    every = range(frame.shape[1])
    try:
        moved = moved_outputs(features, X, frame, every, _PROBES)
    except Exception:  # a user's step may refuse made-up rows in any way
        return list(every)
    return np.flatnonzero(moved.any(axis=1)).tolist()
