"""From what the user passes to what a backend takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from gpu_pasr._arrays import Floats
from gpu_pasr._design import ForestDesign
from gpu_pasr._device_inputs import device_matrix
from gpu_pasr._tables import TableEncoder
from gpu_pasr._task import Task
from gpu_pasr.backends.base import Problem


@dataclass(frozen=True, eq=False)
class Features:
    """Turns users' tables into the matrix that the forest sees."""

    encoder: TableEncoder

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the user's columns, if they had any."""
        return self.encoder.feature_names

    @property
    def n_features(self) -> int:
        """The number of the user's columns."""
        return self.encoder.n_features

    def transform(self, X: Any, owner: str) -> Any:
        """Return shape (m, p): float64, or a device array if `X` was on the device."""
        on_device = device_matrix(X, self.encoder)
        return self.encoder.transform(X, owner) if on_device is None else on_device[0]


@dataclass(frozen=True, eq=False)
class Intake:
    """The user's X and forest, taken apart.

    Attributes
    ----------
    X : array of shape (n, p)
        What the forest sees. The model may keep it.
    forest : ForestDesign or a library's unfitted forest
    fitted : a library's fitted forest, or None if the forest is still to be grown
    """

    features: Features
    X: Any
    forest: Any
    fitted: Any = None

    def problem(
        self, task: Task, sample_weight: Floats | None, labels: Any = None, class_weight: Any = None
    ) -> Problem:
        """The problem for a backend.

        `labels` are the classes in the order of their codes, and `class_weight` is the estimator's.
        """
        return Problem(self.X, self.forest, task, sample_weight)


def take_in(forest: Any, X: Any, y: Any, sample_weight: Any, *, prefit: bool, owner: str) -> Intake:
    """Check `X`, and find the forest itself. `y` and `sample_weight` are as the user gave them."""
    if on_device := device_matrix(X):
        matrix, encoder = on_device
    else:
        encoder = TableEncoder.fit(X, owner)
        matrix = encoder.transform(X, owner)
        if not (matrix.flags.owndata and matrix is not X):
            matrix = np.array(matrix)
    return Intake(Features(encoder), matrix, ForestDesign() if forest is None else clone(forest))
