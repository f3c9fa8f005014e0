"""One number for how good a model's predictions are."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.metrics import d2_pinball_score, r2_score

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.task import Task
from gpu_pasr._inference.concordance import concordance
from gpu_pasr._inference.record import TrainingRecord


def pinball_score(
    y: Floats, predictions: Floats, levels: Any, weights: Floats | None = None
) -> float:
    """The share of a constant's pinball loss that `predictions`, (m, k), remove, over `levels`."""
    scores = [
        d2_pinball_score(y, column, sample_weight=weights, alpha=level)
        for level, column in zip(levels, predictions.T, strict=True)
    ]
    return float(np.mean(scores))


def held_out_score(task: Task, record: TrainingRecord) -> float:
    """Each kind's usual score. None of them depends on the units."""
    y, predicted = record.y, record.held_out
    if task.kind == "classes":
        chosen = predicted.argmax(axis=1) if task.n_classes > 2 else predicted[:, 0] > 0.5
        return float(np.mean(chosen == y))
    if task.kind == "quantiles":
        return pinball_score(y, predicted, task.points)
    if task.kind == "survival":
        return concordance(-predicted.sum(axis=1), *y)
    if task.kind == "effect":
        # Nie and Wager's loss. With treatment w and outcome r centred, y holds w r and w w.
        return float(r2_score(y[0] / y[1], predicted[:, 0], sample_weight=y[1]))
    return float(r2_score(y, predicted[:, 0]))
