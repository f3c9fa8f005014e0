"""The user's own columns as a matrix, whatever a pipeline makes of them.

An effect is per unit of the user's column, and a step that has seen the outcome must not pass it to
the models here. So the pipeline only tells which columns count. The exception is a column that is
of no use without it, such as free text, which stands as the outputs that depend on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._intake.intake import Features
from gpu_pasr._intake.probing import moved_outputs
from gpu_pasr._tables.columns import ColumnCoding
from gpu_pasr._tables.frames import as_frame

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

    frame = as_frame(table)
    found: list[Feature] = []
    columns: dict[tuple[str, int], tuple[Floats, ColumnCoding]] = {}
    for position, name in enumerate(names):
        (moved,) = moved_outputs(features, table, frame, [position], _PROBE_ROWS)
        outputs = np.flatnonzero(moved).tolist()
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
