"""What the training table covers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats, Indices, Keys, slices
from gpu_pasr._core.stored import pickled
from gpu_pasr._inference.footprint.row_numbers import warn_of_row_numbers
from gpu_pasr._inference.footprint.view import Cells, View
from gpu_pasr._intake.intake import Features, Intake
from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, DATE
from gpu_pasr._tables.reach import limits_of
from gpu_pasr.backends.base import Problem

_HASHED_BYTES = 2**21


@pickled
@dataclass(frozen=True, eq=False)
class Footprint:
    """The training table's ranges and rows.

    Attributes
    ----------
    view : View
    limits : ndarray of shape (4, columns)
        As from `limits_of`. They are infinite for categories.
    n_values : ndarray of shape (columns,)
        How many distinct values each column has, and at most `n_draws`.
    n_draws : int
        The number of groups, or else of rows.
    lone_rows : ndarray
        The sorted hashes of the rows that occur once, or in one group.
    n_pairs : int
        How many distinct rows occur twice.
    first_rows : ndarray
        The hashes of the first few rows, in order.
    n_rows : int
    is_before_pipeline : bool
        Whether the view is of the user's table, and not of the matrix that the forest sees.
    cells : tuple or None
        That table, for slicing it out of bag.
    """

    view: View
    limits: Floats
    n_values: Indices
    n_draws: int
    lone_rows: Keys
    n_pairs: int
    first_rows: Keys
    n_rows: int
    is_before_pipeline: bool = False
    cells: Cells | None = None

    @classmethod
    def measure(cls, view: View, values: Floats, groups: Indices | None) -> Footprint:
        """`values` are the training rows in `view`."""
        n_rows, hashes = len(values), hash_rows(values)
        n_draws = n_rows if groups is None else int(groups.max()) + 1
        limits, n_values = [], []
        for column, coding in zip(values.T, view.codings, strict=True):
            ordered = np.sort(column[:0] if coding.kind in (CATEGORY, BOOLEAN) else column)
            ordered = ordered[np.isfinite(ordered)]
            limits.append(
                limits_of(ordered, coding.kind == DATE, n_rows / n_draws, values.shape[1])
            )
            n_values.append(min(n_draws, 1 + np.count_nonzero(ordered[1:] != ordered[:-1])))
        draws = hashes
        if groups is not None:
            draws = hashes[~pd.DataFrame({"row": hashes, "group": groups}).duplicated().to_numpy()]
        rows, counts = np.unique(draws, return_counts=True)
        return cls(
            view,
            np.transpose(limits),
            np.array(n_values),
            n_draws,
            rows[counts == 1],
            int(np.sum(counts == 2)),
            hashes[:256].copy(),
            n_rows,
        )

    def read(self, features: Features, X: Any, queries: Floats) -> Floats:
        """The user's `X` in the view. `queries` is what the forest sees of it."""
        return self.view.read(features, X, len(queries)) if self.is_before_pipeline else queries


def hash_rows(values: Floats) -> Keys:
    n_rows, n_columns = values.shape
    factors = pd.util.hash_array(np.arange(n_columns)) | np.uint64(1)
    hashes = np.empty(n_rows, np.uint64)
    for chunk in slices(n_rows, 8 * n_columns, _HASHED_BYTES):
        # Zero and NaN each have more than one bit pattern.
        cells = np.where(np.isnan(values[chunk]), np.inf, values[chunk] + 0.0)
        hashes[chunk] = pd.util.hash_array(cells.ravel()).reshape(-1, n_columns) @ factors
    return hashes


def inspect_training(intake: Intake, problem: Problem) -> Footprint | None:
    """Warn of row numbers. Return the footprint if `problem` alone could not give it later."""
    features, X = intake.features, intake.given_X
    view = View.of_pipeline(features, X) if features.preprocessing else None
    if view is None:
        warn_of_row_numbers(View.of_matrix(features), problem.host_X)
        return None
    values = view.read(features, X, len(problem.X))
    warn_of_row_numbers(view, values)
    found = Footprint.measure(view, values, problem.groups)
    return replace(found, is_before_pipeline=True, cells=view.spell_out(features, X))
