"""A forest with its training data, and the one recipe for a nuisance forest."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices, to_host
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import shuffled_places, take_groups
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._intake.cross_fitting import CrossFit
from gpu_pasr.backends.base import Backend, Forest, Predictions, Problem
from gpu_pasr.backends.weights import has_rows_seldom_out_of_bag

_CROSS_FIT_FOLDS = 5
CROSS_FIT_TREES = 100
_HELPER_TREES, _MOST_HELPER_SAMPLES = 100, 50_000


@dataclass(frozen=True, eq=False)
class Training:
    """The training data and the forest deployed on them. `y` is (n,) or (columns, n).

    There is a `cross_fit` if a pipeline's steps have seen y. `X` and `held_out` then come from it.
    """

    backend: Backend
    deployed: Forest
    y: Floats
    key: int
    run: Run
    cross_fit: CrossFit | None = None

    @classmethod
    def grow(cls, backend: Backend, y: Floats, key: int, run: Run) -> Training:
        return cls(backend, backend.fit(y, key, backend.traits.n_estimators, run), y, key, run)

    def with_outcome(self, y: Floats) -> Training:
        """Another outcome for the helper models. The forest's held-out predictions stay its own."""
        other = dataclasses.replace(self, y=y)
        vars(other).update(X=self.X, held_out=self.held_out)
        return other

    @functools.cached_property
    def X(self) -> Floats:
        return self.backend.problem.host_X if self.cross_fit is None else self.cross_fit.X

    @property
    def task(self) -> Task:
        return self.backend.problem.task

    @property
    def groups(self) -> Indices | None:
        return self.backend.problem.groups

    @property
    def n_rows(self) -> int:
        return self.y.shape[-1]

    @functools.cached_property
    def held_out(self) -> Predictions:
        """Each row's prediction, (n, width), from trees that saw neither it nor its group.

        These are out of bag where possible, and otherwise cross-fitted.
        """
        if self.cross_fit is not None:
            return self.cross_fit.held_out(self.backend, self.y, self.key, self.run)
        problem, found = self.backend.problem, None
        holds_groups_out = self.groups is None or self.backend.traits.draws_groups
        # A few trees give a heavy row a mean and a variance unlike a new row's, which betray its
        # weight, and so its outcome, to the helper models.
        if holds_groups_out and not has_rows_seldom_out_of_bag(problem, self.y):
            found = self.deployed.out_of_bag(self.run)
        shape = (self.n_rows, self.task.width)
        mean = np.full(shape, np.nan) if found is None else found.mean
        variance = np.zeros(shape) if found is None else found.tree_variance
        uncovered = np.isnan(mean[:, 0])
        key = derive(self.key, Purpose.HELD_OUT)
        n_trees = min(self.backend.traits.n_estimators, CROSS_FIT_TREES)
        places = shuffled_places(key, self.n_rows, self.groups) if uncovered.any() else np.empty(0)
        folds = places % _CROSS_FIT_FOLDS
        for fold in np.unique(folds[uncovered[: len(folds)]]):
            kept, wanted = (
                np.flatnonzero(folds != fold),
                np.flatnonzero((folds == fold) & uncovered),
            )
            predictions = self.backend.like(problem.take(kept)).predict_forests(
                self.y[None, ..., kept],
                np.array([[derive(key, fold)]], dtype=np.uint64),
                n_trees,
                to_host(problem.X[wanted]),
                self.run,
            )
            mean[wanted] = predictions.mean[0, 0]
            if variance is not None and predictions.tree_variance is not None:
                variance[wanted] = predictions.tree_variance[0, 0]
            else:
                variance = None
        return Predictions(mean, variance)


def helper_backend(
    backend: Backend,
    X: Any,
    task: Task | None = None,
    *,
    leaf: int = 3,
    root_share: float = 0,
    rounds_features_up: bool = False,
    most_samples: int = _MOST_HELPER_SAMPLES,
    rows: Any = None,
) -> Backend:
    """A backend for a small forest on `X`, whose cost stops growing at `most_samples` rows.

    A leaf holds `leaf` rows, or `root_share` of the root of the sample's size if that is more.
    It has the groups of `backend`, so `X` has the same rows, or those that `rows` selects.
    """
    n_samples = min(len(X), most_samples)
    design = ForestDesign(
        _HELPER_TREES,
        max_features=math.ceil(X.shape[1] / 3) if rounds_features_up else "auto",
        max_samples=n_samples,
        min_samples_leaf=max(leaf, round(root_share * math.sqrt(n_samples))),
    )
    groups = backend.problem.groups if rows is None else take_groups(backend.problem.groups, rows)
    assert groups is None or len(groups) == len(X)
    return backend.helper(Problem(X, design, task or Task(), groups=groups))
