"""Sample and class weights, as the installed scikit-learn's forests define them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import is_integer, is_real
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr.backends.base import Problem

BALANCED, BALANCED_SUBSAMPLE = "balanced", "balanced_subsample"
# A row of this many times the mean weight is out of bag in 8% of the trees.
_HEAVY = 2.5


def code_class_weight(class_weight: Any, labels: Any) -> str | tuple[float, ...] | None:
    """Check a user's `class_weight`, and list a mapping's weights in the order of `labels`."""
    if isinstance(class_weight, str | None) and class_weight in (
        None,
        BALANCED,
        BALANCED_SUBSAMPLE,
    ):
        return class_weight
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            "class_weight must be None, 'balanced', 'balanced_subsample', or a dict from labels "
            f"to weights; got {class_weight!r}."
        )
    classes = list(labels) if labels.dtype.kind in "mM" else labels.tolist()
    # As in scikit-learn, a spare key is a mistake only if some class is left without a weight.
    strays = [key for key in class_weight if key not in classes]
    if strays and not all(label in class_weight for label in classes):
        raise ValueError(
            f"class_weight has weights for {quoted_list(strays)}, but the classes in y are "
            f"{quoted_list(classes)}. Use those as its keys."
        )
    weights = [class_weight.get(label, 1.0) for label in classes]
    if not all(is_real(weight) and 0 <= weight < math.inf for weight in weights) or not any(
        weights
    ):
        raise ValueError(
            "The weights in class_weight must be finite, not negative and not all zero; got "
            f"{class_weight!r}."
        )
    return tuple(map(float, weights))


def balancing_weights(codes: np.ndarray, weights: Any = None) -> Floats:
    """The factor for each row, (n,), that gives every class present the same total weight."""
    totals = np.bincount(codes, weights)
    by_class = totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
    return by_class[codes]


def row_weights(problem: Problem, y: Floats) -> Floats | None:
    """The weight of each row, (n,), when the outcome is `y`.

    "balanced_subsample" differs from tree to tree, and is left out.
    """
    weights = problem.sample_weight_at(y)
    if problem.class_weight in (None, BALANCED_SUBSAMPLE):
        return weights
    codes = y.astype(np.intp)
    if problem.class_weight == BALANCED:
        factors = balancing_weights(codes, weights if problem.draws_by_weight else None)
    else:
        factors = np.array(problem.class_weight)[codes]
    return factors if weights is None else factors * weights


def has_rows_seldom_out_of_bag(problem: Problem, y: Floats) -> bool:
    """Whether the bootstrap draws some rows so often that hardly a tree leaves them out."""
    if not (problem.draws_by_weight and getattr(problem.forest, "bootstrap", False)):
        return False
    weights = row_weights(problem, y)
    return weights is not None and bool(weights.max() > _HEAVY * weights.mean())


def samples_a_share_of_weight(problem: Problem) -> bool:
    """Whether a design's `max_samples` is a fraction of the total weight, and not of the rows."""
    design = problem.forest
    if not (problem.is_weighted and problem.draws_by_weight and isinstance(design, ForestDesign)):
        return False
    return design.bootstrap and not (design.max_samples is None or is_integer(design.max_samples))


def warn_if_weights_shrink_the_sample(problem: Problem, y: Floats) -> None:
    if not samples_a_share_of_weight(problem) or (weights := row_weights(problem, y)) is None:
        return
    if (total := weights.sum()) < np.count_nonzero(weights) / 2:
        share = problem.forest.max_samples
        warn(
            f"max_samples={share} is a fraction of the total weight, which is {total:.3g}, so each "
            f"tree draws only {max(1, int(share * total)):,} of {len(y):,} rows. Scale the weights "
            "to a mean of 1, or give max_samples as a count."
        )
