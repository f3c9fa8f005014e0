"""For each kind of task: the engine's split rule and leaf summary, and how leaves are combined."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gpu_pasr import _kernels
from gpu_pasr._arrays import Floats
from gpu_pasr._task import Task
from gpu_pasr.backends.base import Predictions


class MeanKind:
    """A forest that averages its trees' leaf means."""

    #: Whether the forest is a plain average of its trees.
    is_average = True

    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        """Set the split rule and the leaf summary."""

    def predict(
        self,
        forests: _kernels.Forests,
        task: Task,
        columns: Floats,
        training_rows: NDArray[np.int32] | None,
        run: _kernels.Run,
    ) -> Predictions:
        """Predictions of shape (forests, m, width) at `columns`, of shape (p, m)."""
        mean, variance, _, _ = forests.tree_moments(columns, training_rows, run)
        return Predictions(mean, variance)


class ClassesKind(MeanKind):
    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        procedure.split_kind = _kernels.SplitKind.gini
        procedure.n_classes = task.n_classes
        if task.n_classes > 2:
            procedure.leaf_kind = _kernels.LeafKind.class_shares


KINDS: dict[str, MeanKind] = {"mean": MeanKind(), "classes": ClassesKind()}
