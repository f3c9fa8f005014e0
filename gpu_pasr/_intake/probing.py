"""Which of a pipeline's outputs depend on each of the user's columns, found by trying it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpu_pasr._core.arrays import Indices
from gpu_pasr._intake.intake import Features
from gpu_pasr._tables.frames import in_type_of


def moved_outputs(
    features: Features, table: Any, frame: pd.DataFrame, positions: Sequence[int], n_probes: int
) -> NDArray[np.bool_]:
    """Whether each output moves when a column is given other values of its own.

    `frame` holds the columns of `table` that the pipeline takes, and `n_probes` of its rows are
    tried. The result has a row for each of `positions`, and a column for each output.
    """
    rows, n_blocks = _spread(len(frame), n_probes), len(positions) + 1
    # A block of the same rows for each column to vary in, and a last one to compare with.
    probes = frame.iloc[np.tile(rows, n_blocks)].reset_index(drop=True)
    for block, position in enumerate(positions):
        column, donors = frame.iloc[:, position], np.tile(rows, (n_blocks, 1))
        distinct = _distinct_rows(column)
        # Rolled, or a sorted column would not change.
        donors[block] = np.roll(distinct[_spread(len(distinct), n_probes)], n_probes // 3)
        probes.isetitem(position, column.iloc[donors.ravel()].reset_index(drop=True))
    with warnings.catch_warnings(action="ignore"):
        outputs = features.transform(in_type_of(table, probes), "the pipeline")
    blocks = outputs.reshape(n_blocks, n_probes, -1)
    return ~np.isclose(blocks[:-1], blocks[-1], 1e-9, 0, equal_nan=True).all(axis=1)


def _spread(n_items: int, count: int) -> Indices:
    return np.linspace(0, n_items - 1, count).round().astype(np.intp)


def _distinct_rows(column: pd.Series) -> Indices:
    """A row for each value, in the values' order, as far as the cells can be hashed and sorted."""
    column = column.reset_index(drop=True)
    with contextlib.suppress(TypeError):
        column = column.drop_duplicates()
        column = column.sort_values()
    return column.index.to_numpy()
