"""What a fitted model remembers of its training rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import saved
from gpu_pasr._nuisance.training import Training
from gpu_pasr._tables.encoder import row_index
from gpu_pasr.backends.base import Problem

_PLAIN_LABELS = ("integer", "string", "datetime64", "date")


@saved
@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """Values are in working units.

    Attributes
    ----------
    y : ndarray of shape (n,) or (2, n)
        What the deployed forest was grown on.
    held_out : ndarray of shape (n, width)
        Each row's prediction from trees that did not see it.
    held_out_variance : ndarray of shape (n, width) or None
        The variance between those trees.
    row_labels : ndarray of shape (n,) or None
        The index of the user's frame.
    held_out_X : ndarray of shape (n, p) or None
        If a pipeline's steps read y, each row's features from steps that did not see it.
    """

    y: Floats
    held_out: Floats
    held_out_variance: Floats | None
    row_labels: np.ndarray | None = None
    held_out_X: Floats | None = None

    @classmethod
    def of(cls, training: Training, given_X: Any) -> TrainingRecord:
        found, labels = training.held_out, _plain_labels(row_index(given_X))
        X = None if training.cross_fit is None else training.X
        return cls(training.y, found.mean, found.tree_variance, labels, X)

    def queries(self, problem: Problem) -> Floats:
        """The training rows as they would be if they were new: shape (n, p)."""
        return problem.host_X if self.held_out_X is None else self.held_out_X

    @property
    def index(self) -> pd.Index | None:
        if (labels := self.row_labels) is None:
            return None
        return pd.Index(labels.tolist() if labels.dtype == object else labels)


def _plain_labels(index: pd.Index | None) -> np.ndarray | None:
    """None for an index that says nothing, or that a model file could not hold."""
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return None
    levels = map(index.get_level_values, range(index.nlevels))
    is_plain = all(level.inferred_type in _PLAIN_LABELS and not level.hasnans for level in levels)
    return index.to_numpy(copy=True) if is_plain else None
