"""The default methods under weights: for the rows as sampled, or for the weighted population."""

from __future__ import annotations

import dataclasses
from typing import Any

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_choice
from gpu_pasr._core.warnings import warn
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.calibrated import CalibratedClassification, CalibratedRegression
from gpu_pasr._methods.population_classes import PopulationClassification
from gpu_pasr._methods.population_mean import PopulationRegression
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.weights import BALANCED, BALANCED_SUBSAMPLE, row_weights
from gpu_pasr.laws.resampled import ResampledLaw

_FEWEST_ROWS = 10


def check_population(population: Any, method: str) -> None:
    check_choice("population", population, ("sample", "weighted", None))
    if population == "weighted" and method == "paper":
        raise ValueError("population='weighted' needs method='calibrated'.")


def fit_regression(
    training: Training, population: str | None, mean_model: Any, variance_model: Any
) -> Method:
    weights = _checked_weights(training, population)
    method = CalibratedRegression.fit(training, mean_model, variance_model)
    assert method.targets is not None
    tamed = method.targets[:, 0]
    if training.backend.problem.weights_follow_outcome:
        method = dataclasses.replace(method, law=ResampledLaw.matching(method.law, tamed))
    if weights is None:
        return method
    return PopulationRegression.fit(training, tamed, weights, method.law, mean_model)


def fit_classes(training: Training, population: str | None, mean_model: Any) -> Method:
    weights = _checked_weights(training, population)
    method = CalibratedClassification.fit(training, mean_model)
    return method if weights is None else PopulationClassification.fit(training, weights, method)


def warn_if_weights_follow_outcome(training: Training, remedy: str) -> None:
    if training.backend.problem.outcome_weights is not None:
        warn(
            "sample_weight depends on y, so the predictions are for the weighted population, but "
            f"the intervals are for the rows as they were sampled, and will miss it. {remedy}"
        )


def population_weights(problem: Problem, y: Floats) -> Floats | None:
    """Each row's weight, (n,), with that of its class."""
    if problem.class_weight == BALANCED_SUBSAMPLE:
        problem = dataclasses.replace(problem, class_weight=BALANCED)
    return row_weights(problem, y)


def _checked_weights(training: Training, population: str | None) -> Floats | None:
    """Each row's weight, (n,), or None if the intervals are for the sample."""
    problem = training.backend.problem
    if population is None:
        warn_if_weights_follow_outcome(
            training,
            "If these are sampling weights, as in a case-control study, pass "
            "population='weighted'. Otherwise pass population='sample' to silence this.",
        )
    weights = population_weights(problem, training.y) if population == "weighted" else None
    if weights is None or weights.min() == weights.max():
        return None
    weights = weights / weights.max()
    if (n_effective := weights.sum() ** 2 / (weights @ weights)) < _FEWEST_ROWS:
        raise ValueError(
            f"The weights are so uneven that they leave in effect {n_effective:.1f} rows, but the "
            f"weighted population needs {_FEWEST_ROWS}. Trim the largest, or use more rows."
        )
    return weights
