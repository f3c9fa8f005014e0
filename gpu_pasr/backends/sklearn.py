"""scikit-learn's bagged ensembles, cloned and refitted. Slow, but it follows any setting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import ensemble, tree
from sklearn.base import clone

from gpu_pasr._arrays import Floats
from gpu_pasr._design import ForestDesign, count_design
from gpu_pasr._run import Run
from gpu_pasr._task import Task
from gpu_pasr.backends.base import Backend, Forest, Predictions, Problem, UnsupportedForestError


class SklearnBackend(Backend):
    name = "sklearn"
    fit_overhead = 2.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        is_design = isinstance(problem.forest, ForestDesign)
        self.template = _from_design(problem) if is_design else problem.forest
        self.n_estimators = self.template.n_estimators
        # A user's settings may be in the units of y, so their forest is grown in those units.
        self.units = Task() if is_design else problem.task

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> SklearnForest:
        problem = self.problem
        forest = clone(self.template).set_params(
            n_estimators=n_trees, random_state=key % 2**32, n_jobs=run.n_threads, oob_score=False
        )
        forest.fit(problem.X, self.units.to_original_units(y), problem.sample_weight)
        run.advance(n_trees)
        return SklearnForest(forest, problem, self.units)


@dataclass(frozen=True, eq=False)
class SklearnForest(Forest):
    fitted: Any
    problem: Problem
    units: Task

    def predict(self, queries: Floats, run: Run) -> Predictions:
        return self._average(queries, [slice(None)] * len(self.fitted.estimators_))

    def out_of_bag(self, run: Run) -> Predictions:
        n_rows = len(self.problem.X)
        left_out = (
            np.flatnonzero(np.bincount(drawn, minlength=n_rows) == 0)
            for drawn in self.fitted.estimators_samples_
        )
        return self._average(self.problem.X, left_out)

    def _average(self, X: Floats, rows_of_each_tree: Any) -> Predictions:
        count = np.zeros((len(X), 1))
        mean, squares = np.zeros((2, len(X), self.problem.task.width))
        for index, rows in enumerate(rows_of_each_tree):
            if len(queries := X[rows]):
                values = self._predict_tree(index, queries)
                count[rows] += 1
                gap = values - mean[rows]
                mean[rows] += gap / count[rows]
                squares[rows] += gap * (values - mean[rows])
        return Predictions(np.where(count > 0, mean, np.nan), squares / np.maximum(count - 1, 1))

    def _predict_tree(self, index: int, X: Floats) -> Floats:
        member, task = self.fitted.estimators_[index], self.problem.task
        if hasattr(self.fitted, "estimators_features_"):
            X = X[:, self.fitted.estimators_features_[index]]
        if task.kind == "mean":
            return self.units.to_working_units(member.predict(X))[:, None]
        # A synthetic outcome, or one member's sample, may lack a class.
        codes = self.fitted.classes_[member.classes_.astype(np.intp)].astype(np.intp)
        shares = np.zeros((len(X), task.n_classes))
        shares[:, codes] = member.predict_proba(X)
        return shares[:, -task.width :]


def _from_design(problem: Problem) -> Any:
    design, task = problem.forest, problem.task
    counts = count_design(design, problem.X.shape, task)
    if design.rules == "ranger" or design.honest or task.kind not in ("mean", "classes"):
        raise UnsupportedForestError(
            "scikit-learn grows regression and probability forests that are not honest, under its "
            "own rules. Use backend='native'."
        )
    is_mean = task.kind == "mean"
    settings = {
        "max_features": counts.max_features,
        "min_samples_split": counts.min_samples_split,
        "min_samples_leaf": counts.min_samples_leaf,
        "max_depth": counts.max_depth,
    }
    sampling = {"n_estimators": counts.n_estimators, "bootstrap": bool(design.bootstrap)}
    if not design.bootstrap and counts.n_samples < len(problem.X):
        member = tree.DecisionTreeRegressor if is_mean else tree.DecisionTreeClassifier
        bagging = ensemble.BaggingRegressor if is_mean else ensemble.BaggingClassifier
        base = member(splitter=design.splitter, **settings)
        return bagging(base, max_samples=counts.n_samples, **sampling)
    if design.splitter == "random":
        forest = ensemble.ExtraTreesRegressor if is_mean else ensemble.ExtraTreesClassifier
    else:
        forest = ensemble.RandomForestRegressor if is_mean else ensemble.RandomForestClassifier
    size = design.max_samples if design.bootstrap else None
    return forest(max_samples=size, **sampling, **settings)
