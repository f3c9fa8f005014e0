"""scikit-learn's bagged ensembles, cloned and refitted. Slow, but it follows any setting."""

from __future__ import annotations

import time
from typing import Any

import joblib
import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import Forest, Predictions, Problem, Traits
from gpu_pasr.backends.library import LibraryBackend
from gpu_pasr.backends.sklearn import kinds
from gpu_pasr.backends.sklearn.design import from_design, refusal
from gpu_pasr.backends.sklearn.members import ConstantForest, SklearnForest
from gpu_pasr.backends.sklearn.precision import describe_blurred_column

# Small trees hold the GIL, so forests are spread over processes when that repays starting them.
_SECONDS_WORTH_PROCESSES = 3.0
_ROWS_WORTH_THREADS = 2000
# A pooled mean is a ratio, whose expectation differs by order 1 / trees from the large forest's.
_FEWEST_POOLED_TREES = 25
_BYTES_PER_PROCESS = 2**27
_ROUNDING = 1e-12


@saved
class SklearnBackend(LibraryBackend):
    """Grows a scikit-learn ensemble or a `ForestDesign`.

    `is_checked` says that X is part of one that another backend has accepted.
    """

    def __init__(self, problem: Problem, is_checked: bool = False) -> None:
        self.problem, self.is_checked = problem, True
        is_design = isinstance(problem.forest, ForestDesign)
        self.template = from_design(problem) if is_design else problem.forest
        if is_design and not is_checked and (column := describe_blurred_column(problem.X)):
            raise refusal(f"this design on {column}")
        self.traits = Traits(
            family="sklearn",
            n_estimators=self.template.n_estimators,
            shared_bytes=3 * problem.X.nbytes,
            independent_trees=not kinds.pools_leaves(self.template),
            fit_overhead=2.0,
        )
        # A user's settings may be in the units of y, so their forest is grown in those units.
        self.units = Task() if is_design else problem.task

    def like(self, problem: Problem) -> SklearnBackend:
        return SklearnBackend(problem, is_checked=True)

    @staticmethod
    def adopt(fitted: Any, problem: Problem) -> SklearnForest:
        forest = SklearnForest(fitted, problem.on_host, problem.task, is_users=True)
        forest.check_is_average()
        return forest

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> Forest:
        problem = self.problem
        if problem.task.kind == "classes" and y.min() == y.max():
            run.advance(n_trees)
            return ConstantForest(problem.task.targets(y[:1]))
        n_jobs = run.n_threads if len(y) >= _ROWS_WORTH_THREADS else 1
        # quantile-forest draws from Python's global generator, which threads would share.
        n_jobs = 1 if kinds.is_quantile_forest(self.template) else n_jobs
        fitted = kinds.regrowable(
            self.template, n_estimators=n_trees, random_state=key % 2**32, n_jobs=n_jobs
        )
        weights = problem.sample_weight_at(y)
        with joblib.parallel_config(backend="threading"):
            if problem.task.kind == "classes":
                self._fit_classes(fitted, y.astype(np.intp), weights)
            elif kinds.needs_positive_outcome(fitted):
                self._fit_positive(fitted, self.units.to_original_units(y), weights)
            else:
                self._fit(fitted, self.units.to_original_units(y), weights)
        run.advance(n_trees)
        forest = SklearnForest(fitted, problem, self.units)
        forest.check_is_average()
        return forest

    def _fit(self, forest: Any, y: np.ndarray, weights: Floats | None) -> None:
        forest.fit(self.problem.X, y, **({} if weights is None else {"sample_weight": weights}))

    def _fit_classes(self, forest: Any, codes: np.ndarray, sample_weight: Floats | None) -> None:
        weights: Any = self.problem.class_weight
        is_bagging = kinds.is_bagging(forest)
        if isinstance(weights, tuple):
            # Bagging numbers the classes that are present before its members see them.
            present = enumerate(np.unique(codes).tolist())
            weights = {place if is_bagging else code: weights[code] for place, code in present}
        if weights is not None:
            (forest.estimator if is_bagging else forest).set_params(class_weight=weights)
        self._fit(forest, codes, sample_weight)

    def _fit_positive(self, forest: Any, y: Floats, weights: Floats | None) -> None:
        """Fit under a loss that refuses the negative values which a synthetic outcome can have.

        They count as zero when splits are chosen. The leaves then get them back, since otherwise
        the replicates' mean would exceed the law's.
        """
        rounding = _ROUNDING * (abs(self.units.centre) + self.units.scale)
        clipped = np.where(y > rounding, y, 0.0)
        has_trees = kinds.tree_settings(forest).get("criterion") == "poisson"
        self._fit(
            forest, clipped if has_trees and clipped.any() else np.maximum(y, rounding), weights
        )
        if not has_trees or not kinds.is_stock(forest) or y.min() > -rounding:
            return
        X = self.problem.X
        if weights is None or kinds.draws_by_weight(forest):
            weights = np.ones(len(y))
        for index, drawn in kinds.draws(forest):
            member = forest.estimators_[index]
            nodes = member.tree_
            leaves = member.apply(kinds.member_columns(forest, index, X[drawn]))
            lost = np.bincount(leaves, (weights * (y - clipped))[drawn], nodes.node_count)
            nodes.value[:, 0, 0] += lost / nodes.weighted_n_node_samples

    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        shape = (*keys.shape, len(queries), self.problem.task.width)
        mean, tree_variance = np.empty(shape), np.empty(shape)
        places = list(np.ndindex(keys.shape))
        tasks = [(outcomes[place[0]], int(keys[place]), n_trees, queries) for place in places]

        started = time.perf_counter()
        mean[places[0]], tree_variance[places[0]] = self._grow_and_predict(*tasks[0])
        run.advance(n_trees)
        seconds_left = (time.perf_counter() - started) * (len(tasks) - 1)
        per_process = _BYTES_PER_PROCESS + 512 * n_trees * len(self.problem.X)
        n_processes = max(1, min(run.n_threads, run.memory // per_process))
        answers = Parallel(
            n_processes if seconds_left > _SECONDS_WORTH_PROCESSES else 1, return_as="generator"
        )(delayed(self._grow_and_predict)(*task) for task in tasks[1:])
        for place, answer in zip(places[1:], answers, strict=True):
            mean[place], tree_variance[place] = answer
            run.advance(n_trees)
        return Predictions(mean, tree_variance)

    def _grow_and_predict(
        self, y: Floats, key: int, n_trees: int, queries: Floats
    ) -> tuple[Floats, Any]:
        n_grown = n_trees
        if not self.traits.independent_trees:
            n_grown = max(n_trees, min(self.traits.n_estimators, _FEWEST_POOLED_TREES))
        found = self.fit(y, key, n_grown, Run()).predict(queries, Run())
        assert found.tree_variance is not None
        return found.mean, found.tree_variance * (n_trees / n_grown)
