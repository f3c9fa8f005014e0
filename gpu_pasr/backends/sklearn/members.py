"""A fitted scikit-learn ensemble, read one member at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import pickled
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import Forest, Predictions, Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn.averaging import average_members, checked_float32
from gpu_pasr.backends.sklearn.kinds import (
    draws,
    is_bagging,
    is_quantile_forest,
    is_stock,
    member_columns,
)
from gpu_pasr.backends.sklearn.leaves import grown_trees, weights_in_chunks

_ROWS_COMPARED = 32


@pickled
@dataclass(frozen=True, eq=False)
class SklearnForest(Forest):
    """`units` are those that `fitted` predicts in.

    A user's forest was fitted on their labels, and its own predictions are reported. Ours are
    fitted on class codes, of which a synthetic outcome may lack some.
    """

    fitted: Any
    problem: Problem
    units: Task
    is_users: bool = False

    def predict(self, queries: Floats, run: Run) -> Predictions:
        everything = ((index, slice(None)) for index in range(len(self.fitted.estimators_)))
        found = self._average(queries, everything)
        own = self._own(queries) if self.is_users else None
        return Predictions(found.mean, found.tree_variance, own)

    def out_of_bag(self, run: Run) -> Predictions | None:
        # After a warm start, bagging has forgotten the earlier members' rows.
        if not is_stock(self.fitted) or next(draws(self.fitted))[0] > 0:
            return None
        n_rows = len(self.problem.X)
        left_out = (
            (index, np.flatnonzero(np.bincount(drawn, minlength=n_rows) == 0))
            for index, drawn in draws(self.fitted)
        )
        return self._average(self.problem.X, left_out)

    def weights(self, queries: Floats, run: Run) -> Iterator[sparse.csr_array]:
        trees = functools.partial(grown_trees, self.fitted)
        return weights_in_chunks(trees, self.fitted.bootstrap, self.problem, queries, run)

    def check_is_average(self) -> None:
        """Refuse a subclass whose prediction is something other than its members' mean."""
        if is_stock(self.fitted):
            return
        X, task = self.problem.X[:_ROWS_COMPARED], self.problem.task
        own = self._own(X)
        own = self.units.to_working_units(own) if task.kind == "mean" else self._by_code(own)
        if not np.allclose(own, self.predict(X, Run()).mean, rtol=1e-4, atol=1e-4):
            raise UnsupportedForestError(
                f"{type(self.fitted).__name__} does not predict the average of its members, which "
                "is what the variance is worked out for. Use a forest that does."
            )

    def _own(self, X: Floats) -> Floats:
        names = getattr(self.fitted, "feature_names_in_", None)
        table = X if names is None else pd.DataFrame(X, columns=names)
        if self.problem.task.kind == "classes":
            return self.fitted.predict_proba(table)
        options = {"quantiles": "mean"} if is_quantile_forest(self.fitted) else {}
        return np.reshape(self.fitted.predict(table, **options), (-1, 1))

    def _average(self, X: Floats, rows_of_members: Iterable[tuple[int, Any]]) -> Predictions:
        if not is_bagging(self.fitted):
            X = checked_float32(X)
        answers = (
            (rows, *self._ask_member(index, queries))
            for index, rows in rows_of_members
            if len(queries := X[rows])
        )
        return average_members(answers, len(X), self.problem.task.width)

    def _ask_member(self, index: int, X: Any) -> tuple[Floats, Any]:
        """A member's predictions, of shape (m, width), and their weights in the ensemble."""
        member, X = self.fitted.estimators_[index], member_columns(self.fitted, index, X)
        if is_quantile_forest(self.fitted):
            means, sizes = self._kept_rows(index, member.apply(X))
            return self.units.to_working_units(means)[:, None], sizes[:, None]
        unchecked = is_stock(self.fitted) and not is_bagging(self.fitted)
        options = {"check_input": False} if unchecked else {}
        if self.problem.task.kind == "mean":
            return self.units.to_working_units(member.predict(X, **options)).reshape(-1, 1), 1.0
        shares = np.zeros((len(X), len(self.fitted.classes_)))
        if hasattr(member, "predict_proba"):
            shares[:, member.classes_.astype(np.intp)] = member.predict_proba(X, **options)
        else:
            shares[np.arange(len(X)), member.predict(X).astype(np.intp)] = 1
        return self._by_code(shares), 1.0

    def _by_code(self, shares: Floats) -> Floats:
        """Shares in the order of the ensemble's classes, as the task's columns."""
        task = self.problem.task
        placed = np.zeros((len(shares), task.n_classes))
        placed[:, slice(None) if self.is_users else self.fitted.classes_.astype(np.intp)] = shares
        return placed[:, -task.width :]

    def _kept_rows(self, index: int, leaves: Any) -> tuple[Floats, Floats]:
        """The mean and number of the outcomes that a quantile forest kept in each of `leaves`."""
        store = self.fitted.forest_
        reached, inverse = np.unique(leaves, return_inverse=True)
        kept = np.asarray(store.y_train_leaves)[index, reached, 0]  # counted from 1; 0 is padding
        sizes = np.count_nonzero(kept, axis=1)
        means = np.r_[0.0, self._outcomes][kept].sum(axis=1) / np.maximum(sizes, 1)
        if self.fitted.monotonic_cst is not None:
            means = np.clip(means, *np.asarray(store.y_bound_leaves)[index, reached].T)
        return means[inverse], sizes[inverse].astype(np.float64)

    @functools.cached_property
    def _outcomes(self) -> Floats:
        return np.asarray(self.fitted.forest_.y_train)[0]


@pickled
@dataclass(frozen=True, eq=False)
class ConstantForest(Forest):
    """What any ensemble predicts from one class. Some members refuse to be fitted on that."""

    value: Floats

    def predict(self, queries: Floats, run: Run) -> Predictions:
        mean = np.tile(self.value, (len(queries), 1))
        return Predictions(mean, np.zeros_like(mean))
