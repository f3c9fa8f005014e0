"""A forest that the user has already fitted, and the evidence that the data are its own."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils.class_weight import compute_sample_weight

from gpu_pasr._core.arrays import Floats, Indices, from_any_library
from gpu_pasr._core.sklearn_releases import MISROUTES_MISSING_VALUES
from gpu_pasr._intake.wrappers import not_fitted
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn import kinds
from gpu_pasr.backends.weights import BALANCED_SUBSAMPLE, balancing_weights, row_weights

_TREES_CHECKED = 5
_SAMPLES_COUNTED = 200
# Rounding can move a row across a threshold, so a few may land in other leaves.
_STRAY_SHARE = 0.02
_STANDARD_ERRORS = 10


class OtherDataError(ValueError):
    """The data are evidently not those that the forest was fitted on."""

    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"These are not the data that the forest was fitted on: {evidence}. With prefit=True, "
            "pass the same X, y and sample_weight, with the rows in the same order. To grow a new "
            "forest on these data, pass prefit=False."
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ValueError, self.args


def snapshot(forest: Any) -> Any:
    """A fitted scikit-learn ensemble, safe from later refits. It shares the members themselves."""
    if not getattr(forest, "estimators_", None):
        raise not_fitted(forest)
    if (n_outputs := getattr(forest, "n_outputs_", 1)) > 1:
        raise UnsupportedForestError(
            f"The forest was fitted on {n_outputs} outputs. Fit one forest for each outcome."
        )
    fitted = copy.copy(forest)
    for name, value in vars(forest).items():
        if isinstance(value, list):
            setattr(fitted, name, list(value))
    # With several threads, the order of a sum would vary from call to call.
    vars(fitted).update(n_estimators=len(forest.estimators_), n_jobs=None, verbose=0)
    if kinds.is_stock(forest) and not kinds.is_bagging(forest):
        vars(fitted).update(_settings_of_trees(forest))
    return fitted


def _settings_of_trees(forest: Any) -> dict[str, Any]:
    """What the trees were grown with, whatever `set_params` has changed since."""
    settings = {}
    for name in set(forest.estimator_params) - {"random_state"}:
        settings[name] = getattr(forest.estimators_[0], name)
        if any(not np.array_equal(getattr(t, name), settings[name]) for t in forest.estimators_):
            raise UnsupportedForestError(
                f"The forest's trees differ in {name}, so they follow no one procedure. Refit the "
                "forest without changing that between warm starts."
            )
    return settings


def check_classes(fitted: Any, labels: Any) -> None:
    """The forest's columns must be the sorted `labels`, or they would be reported under others."""
    theirs = from_any_library(getattr(fitted, "classes_", labels))
    if np.array_equal(theirs, labels):
        return
    if set(theirs.tolist()) == set(labels.tolist()):
        raise UnsupportedForestError(
            f"The forest's classes, {quoted_list(theirs.tolist())}, are not in sorted order. Sort "
            "the categories of y, and fit the forest again."
        )
    raise OtherDataError(
        f"its classes are {quoted_list(theirs.tolist())}, but those of y are "
        f"{quoted_list(labels.tolist())}"
    )


def check_outcomes(fitted: Any, problem: Problem, y: Floats) -> None:
    """Compare all that does not depend on X's values. `y` is in the user's units, or codes."""
    if not kinds.is_stock(fitted):
        return
    _check_draws(fitted, problem, y)
    for index, rows, weights in _samples(fitted, problem, y):
        member = fitted.estimators_[index]
        if member.criterion != "absolute_error":
            root = np.zeros(len(rows), dtype=np.intp)
            if _wrong_means(member, root, y[rows], weights)[0]:
                raise OtherDataError(
                    f"tree {index} records another mean for the rows it drew, so y, the row order "
                    f"or the weights differ{_warm_start_note(fitted)}"
                )


def check_features(fitted: Any, problem: Problem, y: Floats) -> None:
    """Send each tree's rows down it, and compare what arrives with what its leaves record."""
    if not kinds.is_stock(fitted) or (MISROUTES_MISSING_VALUES and np.isnan(problem.X).any()):
        return
    for index, rows, weights in _samples(fitted, problem, y):
        member = fitted.estimators_[index]
        nodes = member.tree_
        leaves = member.apply(kinds.member_columns(fitted, index, problem.X[rows]))
        recorded = np.where(nodes.children_left < 0, nodes.n_node_samples, 0)
        surplus = np.bincount(leaves, minlength=nodes.node_count) - recorded
        n_astray = np.abs(surplus).sum() // 2
        if member.monotonic_cst is None:  # a constraint moves the leaves' values
            is_median = member.criterion == "absolute_error"
            wrong = (_wrong_medians if is_median else _wrong_means)(
                member, leaves, y[rows], weights
            )
            n_astray += np.count_nonzero((wrong & (surplus == 0))[leaves])
        if n_astray > 1 + _STRAY_SHARE * len(rows):
            raise OtherDataError(
                f"the leaves of tree {index} record other rows than those that reach them, so the "
                f"values or the order of X or y differ{_warm_start_note(fitted)}"
            )


def _warm_start_note(fitted: Any) -> str:
    return " (a warm start must have used one set of data throughout)" * bool(fitted.warm_start)


def _ensemble_weights(fitted: Any, problem: Problem, y: Floats) -> Floats:
    """The weights that the ensemble applies. Under bagging, class weights are the members'."""
    weights = problem.sample_weight if kinds.is_bagging(fitted) else row_weights(problem, y)
    return np.ones(len(y)) if weights is None else weights


def _check_draws(fitted: Any, problem: Problem, y: Floats) -> None:
    """Compare the number of rows, and how often each was drawn, with what is expected."""
    n_rows = len(y)
    counts = np.zeros(n_rows)
    for _, drawn in itertools.islice(kinds.draws(fitted), _SAMPLES_COUNTED):
        if fitted.max_samples is None and len(drawn) != n_rows:
            raise OtherDataError(f"it had {len(drawn):,} rows, but X has {n_rows:,}")
        if drawn.max() >= n_rows:
            raise OtherDataError(f"it had more rows than the {n_rows:,} of X")
        counts += np.bincount(drawn, minlength=n_rows)
    are_draws = kinds.draws_by_weight(fitted)
    weights = _ensemble_weights(fitted, problem, y) if are_draws else np.ones(n_rows)
    if not fitted.bootstrap and np.ptp(weights) > 0:
        return  # without replacement, a row's chance is not in proportion to its weight
    expected = counts.sum() * weights / weights.sum()
    # Each term has a mean under 1 and a variance under 3, however small its expected count.
    distance = np.sum((counts - expected) ** 2 / (expected + 1))
    if counts[weights == 0].any() or distance > n_rows + _STANDARD_ERRORS * math.sqrt(3 * n_rows):
        raise OtherDataError(
            "it drew its rows with other chances, so the weights or the number of rows differ"
        )


def _samples(fitted: Any, problem: Problem, y: Floats) -> Iterator[tuple[int, Indices, Floats]]:
    """For a few trees: its position, its distinct rows, and their weights in the criterion."""
    n_members = len(fitted.estimators_)
    chosen = set(np.linspace(0, n_members - 1, _TREES_CHECKED).astype(int).tolist())
    base = 1.0 if kinds.draws_by_weight(fitted) else _ensemble_weights(fitted, problem, y)
    for index, drawn in kinds.draws(fitted):
        member = fitted.estimators_[index]
        if index not in chosen or not (kinds.is_tree(member) and kinds.is_stock(member)):
            continue
        counts = np.bincount(drawn, minlength=len(y))
        weights = base * counts
        if problem.class_weight == BALANCED_SUBSAMPLE:
            weights = weights * balancing_weights(y.astype(np.intp), counts)
        elif getattr(member, "class_weight", None) is not None:
            weights = weights * compute_sample_weight(member.class_weight, y.astype(np.intp))
        rows = np.flatnonzero(weights)
        # Under metadata routing, bagging repeats rows instead of weighting them.
        if member.tree_.n_node_samples[0] == len(drawn) != len(rows):
            yield index, drawn, weights[drawn] / counts[drawn]
        else:
            yield index, rows, weights[rows].astype(np.float64)


def _tolerance(y: Floats) -> float:
    """More than storing `y` as float32 would change it."""
    return 1e-6 * float(np.abs(y).max(initial=0)) + 1e-300


def _wrong_means(member: Any, nodes: Indices, y: Floats, weights: Floats) -> np.ndarray:
    """Whether each node's value differs from the mean of the rows that `nodes` puts there."""
    recorded = member.tree_.value[:, 0]
    columns = [y == code for code in member.classes_] if hasattr(member, "classes_") else [y]
    totals = np.bincount(nodes, weights, len(recorded))
    wrong = np.zeros(len(recorded), dtype=bool)
    for column, values in zip(columns, recorded.T, strict=True):
        sums = np.bincount(nodes, weights * column, len(recorded))
        wrong |= np.abs(sums - values * totals) > _tolerance(column.astype(float)) * totals
    return wrong


def _wrong_medians(member: Any, nodes: Indices, y: Floats, weights: Floats) -> np.ndarray:
    """Whether over half of each node's weight lies on one side of its value."""
    recorded = member.tree_.value[:, 0, 0]
    gaps = y - recorded[nodes]
    half = np.bincount(nodes, weights, len(recorded)) * (0.5 + 1e-9)
    above, below = (
        np.bincount(nodes, weights * (side > _tolerance(y)), len(recorded))
        for side in (gaps, -gaps)
    )
    return np.maximum(above, below) > half
