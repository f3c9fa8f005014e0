"""A scorer that lets a search choose a model by its intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from gpu_pasr._core.checks import check_level, check_sample_weight
from gpu_pasr._core.stored import pickled
from gpu_pasr._core.task import read_numbers
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._inference.evaluation.evidence import interval_score


@pickled
@dataclass(frozen=True)
class IntervalScorer:
    confidence_level: float

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            else:
                estimator = estimator.best_estimator_
        if not isinstance(estimator, PASRRegressor):
            raise TypeError(
                "interval_scorer needs a PASRRegressor, or a pipeline that ends in one, because "
                f"only its intervals are for something that is observed; got a "
                f"{type(estimator).__name__}. Use the estimator's own score, or 'neg_brier_score' "
                "for classes."
            )
        lower, upper = estimator.predict_interval(X, self.confidence_level).T
        scores = interval_score(read_numbers(y, len(lower)), lower, upper, self.confidence_level)
        return -float(np.average(scores, weights=check_sample_weight(sample_weight, len(lower))))


def interval_scorer(confidence_level: float = 0.95) -> IntervalScorer:
    """Return a scorer of a `PASRRegressor`'s outcome intervals, for scikit-learn's `scoring`.

    The interval score is the width, plus ``2 / (1 - confidence_level)`` times the distance by which
    an outcome is missed. The true quantiles make it least.

    Parameters
    ----------
    confidence_level : float, default=0.95

    Returns
    -------
    callable
        ``scorer(estimator, X, y)`` is minus the mean interval score, so that greater is better.
    """
    return IntervalScorer(check_level(confidence_level))
