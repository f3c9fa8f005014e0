"""A pipeline's steps: fitting them, finding those that read y, and fitting those again."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from gpu_pasr._core.arrays import Indices

_PROBE_ROWS = 100


def fit_transform(step: Any, X: Any, y: Any) -> Any:
    if hasattr(step, "fit_transform") and not isinstance(step, FrozenEstimator):
        return step.fit_transform(X, y)
    return step.fit(X, y).transform(X)


def count_rows(table: Any) -> int:
    return table.shape[0] if hasattr(table, "shape") else len(table)


def take_rows(table: Any, rows: Indices) -> Any:
    """A copy of some rows of a table or a column, in its own type."""
    if hasattr(table, "iloc"):
        return table.iloc[rows].copy()
    if sparse.issparse(table):
        return table.tocsr()[rows]
    if isinstance(table, Sequence):
        return [copy.deepcopy(table[row]) for row in rows]
    frame = nw.from_native(table, pass_through=True, allow_series=True)
    return frame[rows].to_native() if isinstance(frame, nw.DataFrame | nw.Series) else table[rows]


def unfitted(step: Any, key: int = 0) -> Any:
    """A clone, seeded wherever the user left that open. A step without parameters is copied."""
    fresh = clone(step, safe=False)
    if not hasattr(fresh, "get_params"):
        return fresh
    settings = fresh.get_params().items()
    names = [name for name, value in settings if name.endswith("random_state") and value is None]
    return fresh.set_params(**dict.fromkeys(names, key % 2**32)) if names else fresh


class _SealedOutcome:
    """Stands in for y. It can be passed on, but any look at it is noted, and fails."""

    was_read = False

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.was_read = True
        raise TypeError("y is sealed")

    __array__ = __getitem__ = __iter__ = __len__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("__"):  # copying and pickling ask for those
            self.was_read = True
        raise AttributeError(name)


def reads_outcome(step: Any, table: Any) -> bool:
    """False only if `step` can be fitted without a look at y, which a few rows usually show."""
    n_rows = count_rows(table)
    for size in sorted({min(n_rows, _PROBE_ROWS), n_rows}):
        sealed = _SealedOutcome()
        try:
            with warnings.catch_warnings(action="ignore"):
                fit_transform(unfitted(step), take_rows(table, np.arange(size)), sealed)
        except Exception:  # the seal, or too few rows for the step's settings
            if not sealed.was_read:
                continue
        return sealed.was_read
    return True


@dataclass(frozen=True, eq=False)
class TrainingSteps:
    """Fitted steps, the training `table` that reaches the first, and the y that each was given.

    These are the user's own data, which the model must not keep.
    """

    steps: tuple[Any, ...]
    table: Any
    outcomes: tuple[Any, ...]

    def transform(self) -> Any:
        """Every training row, as it would come out if it were a query."""
        table = copy.deepcopy(self.table)
        for step in self.steps:
            table = step.transform(table)
        return table

    def refit(
        self, rows: Indices, key: int, outcome_rows: Indices | None = None
    ) -> tuple[TrainingSteps, Any]:
        """Clones fitted on `rows`, and the table that they give a forest to train on.

        With `outcome_rows`, the rows are given those rows' outcomes in place of their own.
        """
        table, steps = take_rows(self.table, rows), tuple(unfitted(s, key) for s in self.steps)
        for step, outcome in zip(steps, self.outcomes, strict=True):
            y = take_rows(outcome, rows if outcome_rows is None else outcome_rows)
            if hasattr(outcome, "iloc"):
                y.index = outcome.index[rows]
            table = fit_transform(step, table, y)
        return TrainingSteps(steps, self.table, self.outcomes), table
