"""For each kind of task: the engine's split rule and leaf summary, and how leaves are combined."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import Predictions

#: The queries as (p, m), their training rows if the answer is to be out of bag, and the run.
Asked = tuple[Floats, NDArray[np.int32] | None, _kernels.Run]
_SMALLEST_DENOMINATOR = 1e-12


class MeanKind:
    """A forest that averages its trees' leaf means."""

    #: Whether the forest is a plain average of its trees.
    is_average = True

    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        """Set the split rule and the leaf summary."""

    def predict(
        self, forests: _kernels.Forests, task: Task, asked: Asked, delegates: Any = None
    ) -> Predictions:
        """Predictions of shape (forests, m, width). `delegates`, if given, is filled in."""
        mean, variance, _, _ = forests.tree_moments(*asked, delegates)
        return Predictions(mean, variance)


class ClassesKind(MeanKind):
    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        procedure.split_kind = _kernels.SplitKind.gini
        procedure.n_classes = task.n_classes
        if task.n_classes > 2:
            procedure.leaf_kind = _kernels.LeafKind.class_shares


class SurvivalKind(MeanKind):
    """Outcome columns are the time and the event; `task.points` are the times predicted at."""

    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        procedure.split_kind = _kernels.SplitKind.log_rank
        procedure.leaf_kind = _kernels.LeafKind.survival
        procedure.times = np.array(task.points, dtype=np.float64)


class QuantilesKind(MeanKind):
    """Squared-error splits, and quantiles at `task.points` under the forest's pooled weights."""

    is_average = False

    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        procedure.leaf_kind = _kernels.LeafKind.values

    def predict(
        self, forests: _kernels.Forests, task: Task, asked: Asked, delegates: Any = None
    ) -> Predictions:
        columns, training_rows, run = asked
        return Predictions(*forests.quantiles(columns, training_rows, task.points, run, delegates))


class EffectKind(MeanKind):
    """Outcome columns are w * y and w * w, for a centred treatment w and a centred outcome y."""

    is_average = False

    def configure(self, procedure: _kernels.Procedure, task: Task) -> None:
        procedure.split_kind = _kernels.SplitKind.ratio
        procedure.leaf_kind = _kernels.LeafKind.ratio

    def predict(
        self, forests: _kernels.Forests, task: Task, asked: Asked, delegates: Any = None
    ) -> Predictions:
        leaves = super().predict(forests, task, asked, delegates)
        assert leaves.tree_variance is not None
        numerator, denominator, _ = np.split(leaves.mean, 3, axis=-1)
        of_numerator, of_denominator, of_sum = np.split(leaves.tree_variance, 3, axis=-1)
        denominator = np.maximum(denominator, _SMALLEST_DENOMINATOR)
        effect = numerator / denominator
        # The delta method: the variance between trees of numerator - effect * denominator.
        twice_covariance = of_sum - of_numerator - of_denominator
        spread = of_numerator - effect * twice_covariance + effect**2 * of_denominator
        return Predictions(effect, np.maximum(spread, 0) / denominator**2)


KINDS: dict[str, MeanKind] = {
    "mean": MeanKind(),
    "classes": ClassesKind(),
    "survival": SurvivalKind(),
    "quantiles": QuantilesKind(),
    "effect": EffectKind(),
}
